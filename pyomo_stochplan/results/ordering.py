"""The method `orders`, which all the built-in policies share."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from pyomo_stochplan.problems.chain import NetworkProblem


class GivesOrders:
    """A policy that can be asked for today's orders."""

    def orders(
        self,
        problem: NetworkProblem,
        period: int | str | datetime.date | pd.Period,
        inventory: Mapping[Any, float] | pd.Series,
        open_orders: Mapping[Any, Mapping[Any, float]] | pd.DataFrame | Sequence[pd.DataFrame] | None = None,
        history: Mapping[Any, Any] | pd.DataFrame | None = None,
        *,
        carried: Mapping[Any, Any] | None = None,
    ) -> pd.DataFrame:
        """Today's orders, which are those that `simulate` would release. In a network the keys are site and item.

        Args:
            problem: A planning problem, two-stage problem or supply chain.
            period: Today's period, counted from 1; or with a calendar a date, such as `"2027-03"` or `"2027-03-15"`.
            inventory: Every item's net stock now, before this period's arrivals.
            open_orders: Everything on order or on the way; by default, the problem's own receipts and goods in transit
                from today on. It is `{item: {period of arrival: quantity}}`, or a table of `item, arrival, quantity`
                (and `site`), such as earlier results of `orders` put together. A table's rows that arrived before
                today are left out.
            history: The demand so far, as `{item: values}` or as the DataFrame of `read_history`. A `RollingHorizon`
                fits demand from `fit` again with it, and conditions correlated demand on it. Rules, plans and trained
                policies do not look at demand, so their orders stay the same.
            carried: `{name: value}` for all that `customize` carries, as it was at the end of the last period. A value
                with further indices is a dict by those. In period 1, the initial values are the default.

        Returns:
            `item, source, period, arrival, quantity` (and `site`, and the `date` of the period). A `RollingHorizon`
            gives the `step` periods from today.

        Examples:
            With 3 shirts in stock and 5 on their way, a base stock of 20 orders 12:

            >>> import pyomo_stochplan as sp
            >>> item = sp.Item("shirt", sp.Poisson(8), holding_cost=1, backorder_cost=9)
            >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant", lead_time=1)], calendar="2027-01")
            >>> sp.BaseStock(20).orders(problem, "2027-03", {"shirt": 3}, {"shirt": {"2027-03": 5}})
                item source  period  arrival  quantity     date
            0  shirt  plant       3        4      12.0  2027-03
        """
        # The code that runs a policy is built on the policies' classes, so this import goes up the layers.
        from pyomo_stochplan.control.weekly.orders import todays_orders

        return todays_orders(self, problem, period, inventory, open_orders, history, carried)
