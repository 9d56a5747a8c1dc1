"""What the blocks of whole problems share: `carry`, `charge` and `solution`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from pyomo_stochplan._tolerances import PLAN_ERROR
from pyomo_stochplan.blocks.base import LibraryBlockData, Term, built_from
from pyomo_stochplan.blocks.ledger import Ledger, add_carried, add_charge
from pyomo_stochplan.blocks.readout.constants import constant_terms
from pyomo_stochplan.blocks.readout.linear_terms import Parts, planned_terms
from pyomo_stochplan.blocks.readout.plan_values import (
    carried_table,
    charged_costs,
    true_expectations,
    uncharged_holding,
    uncredited_salvage,
    value_of,
)
from pyomo_stochplan.blocks.readout.status import SolveRecord, broken_by_real_stock, under_lost_sales, verified
from pyomo_stochplan.blocks.site import Site, Transport
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.problems.chain import horizon_of, network_of
from pyomo_stochplan.results.dates import dated_messages
from pyomo_stochplan.results.handover import dated
from pyomo_stochplan.results.notices import warn_about
from pyomo_stochplan.results.plan import Plan, summed_costs, warn_user
from pyomo_stochplan.results.user_terms import UserTerms


class ProblemBlockData(LibraryBlockData):
    """The block of a planning problem, a two-stage problem or a supply chain."""

    problem = built_from("problem")
    user_ledger: Ledger

    def carry(self, name: str, values: Any, initial: Any) -> dict[Any, Term]:
        """Declare a state of your own, and get its value of the period before.

        Args:
            name: Its name in results, and in the `carried` argument of a policy's `orders`.
            values: A Var, an Expression or a dict of linear expressions, whose last index is the period.
            initial: The value before period 1: a number, or a dict by the other indices.

        Returns:
            A dict with the keys of `values`, and for each the value of the period before. In the first period of a
            rolling window, that is what each path really had.

        Examples:
            Output may rise by at most 5 from one period to the next:

            >>> import pyomo.environ as pyo
            >>> import pyomo_stochplan as sp
            >>> def ramp(block):
            ...     made = {t: block.production["shirt", "plant", t] for t in block.periods}
            ...     before = block.carry("output", made, initial=10)
            ...     block.ramp = pyo.Constraint(block.periods, rule=lambda b, t: made[t] <= before[t] + 5)
            >>> problem = sp.PlanningProblem(2, [sp.Item("shirt", [10, 21], holding_cost=1)], [sp.Source("plant")])
            >>> sp.solve(problem, customize=ramp).production.quantity.tolist()
            [13.0, 18.0]
        """
        return add_carried(self, self._ledger(), name, values, initial)

    def charge(self, name: str, amounts: Any) -> None:
        """Add a cost of your own to `cost`. It appears under `name` in the costs of a plan and of a simulation.

        Args:
            name: Its name in results. Equal names on several sites, or a name that the library uses too, are added up.
            amounts: A Var, an Expression or a dict of linear expressions, whose last index is the period. A period
                may be left out, and an income is a negative amount.

        Examples:
            A royalty of 2 on each unit that is made:

            >>> import pyomo_stochplan as sp
            >>> def royalty(block):
            ...     block.charge("royalty", {t: 2 * block.production["shirt", "plant", t] for t in block.periods})
            >>> problem = sp.PlanningProblem(3, [sp.Item("shirt", demand=10)], [sp.Source("plant")])
            >>> print(sp.solve(problem, customize=royalty).costs["royalty"])
            60.0
        """
        add_charge(self, self._ledger(), name, amounts)

    def solution(self) -> Any:
        """The plan that the variables hold. Raises `SolveError` if they hold none, or one that no longer fits."""
        plan, missed = self.operable_plan(verified(self))
        calendar = calendar_of(self.problem)
        with dated_messages(calendar):
            warn_about(plan, missed)
        return dated(plan, calendar)

    def _ledger(self) -> Ledger:
        if not hasattr(self, "user_ledger"):
            raise InputError("the block is not built yet: put it in a model first")
        return self.user_ledger

    def declare_cost(self, cost: Term) -> None:
        """Declare `cost`, to which the user's charges are added later."""
        self.cost = pyo.Expression(expr=cost)
        site = self.as_sites()[0]
        self.user_ledger = Ledger(site.data.periods, horizon_of(self.problem), site.is_window, self.cost.arg(0))

    def as_sites(self) -> list[Site]:
        """The sites within the block, in the order of its problem's network."""
        raise NotImplementedError

    def as_transports(self) -> list[Transport]:
        """The lanes within the block, in the order of its problem's network."""
        return []

    def named_blocks(self, name: str = "") -> Iterator[tuple[str, ProblemBlockData]]:
        """This block and the problems' blocks within it, each with the name of its site."""
        yield name, self

    def as_parts(self) -> Parts:
        """All that the user's charges, carried values and flows are read from."""
        ledgers = [(name, block.user_ledger) for name, block in self.named_blocks()]
        return Parts(network_of(self.problem), self.as_sites(), self.as_transports(), ledgers)

    def cost_is_steered(self) -> bool:
        """Whether the user has added to a `cost` directly, and not through `charge`."""
        return any(block.user_ledger.steers(block) for _, block in self.named_blocks())

    def read_plan(self, record: SolveRecord) -> tuple[Plan, pd.DataFrame]:
        """The plan, and the targets that it misses before anything can arrive."""
        raise NotImplementedError

    def operable_plan(self, record: SolveRecord) -> tuple[Plan, pd.DataFrame]:
        """As `read_plan`, with what a simulation needs to charge the user's amounts and move the user's flows."""
        plan, missed = self.read_plan(record)
        terms = planned_terms(self.as_parts())
        self._warn_of_inexact_stock(terms)
        return replace(plan, _terms=terms), missed

    def _warn_of_inexact_stock(self, terms: UserTerms) -> None:
        """A block knows stock by its expectation, which is not enough for all that a user can write."""
        sites = self.as_sites()
        names = network_of(self.problem).sites
        random = {
            (name, item)
            for name, site in zip(names, sites)
            for item, certain in zip(site.data.items, site.data.certain)
            if not certain
        }
        if followed := [item for site, item in terms.stocks_that_flows_follow() if (site, item) in random]:
            warn_user(
                f"an inflow or outflow depends on the stock of {followed[0]!r}, which is random. The plan's cost and "
                "service take that flow at its expectation: simulate the plan for the true figures"
            )
        if followed := [item for site, item in terms.stocks_that_conditions_follow() if (site, item) in random]:
            warn_user(
                f"a variable of yours is settled on the stock of {followed[0]!r}, which is random. The plan's costs "
                "take it at the expected stock: simulate the plan for the true figures"
            )
        if any(site.data.loses_at_random.any() for site in sites):
            with true_expectations(sites):
                broken = broken_by_real_stock(self)
            if broken:
                warn_user(
                    f"the plan's true expected stock and sales break {broken[0]}, since the model only bounds random "
                    "lost sales. min_inventory, max_inventory and service targets hold on the true figures"
                )

    def result_fields(
        self, record: SolveRecord, costs: pd.Series, uncounted: list[Ledger] | None = None
    ) -> dict[str, Any]:
        """The fields that every plan has. `costs` lacks the block's own charges, and those of `uncounted`."""
        sites = self.as_sites()
        salvage, most_salvage = map(sum, zip(*map(uncredited_salvage, sites)))
        uncharged = sum(map(uncharged_holding, sites)) - salvage
        objective = modelled = value_of(self.cost) + uncharged
        constant = constant_terms(self.cost)
        if most_salvage - salvage > PLAN_ERROR * abs(objective - constant):
            record = replace(record, status="feasible", slack=record.slack + most_salvage - salvage)
        with true_expectations(sites):
            charges = [charged_costs(ledger) for ledger in (*(uncounted or ()), self.user_ledger)]
            carried = carried_table([(name, block.user_ledger) for name, block in self.named_blocks()])
            if any(site.data.loses_at_random.any() for site in sites):
                objective = value_of(self.cost) + uncharged
                record = under_lost_sales(record, sites, objective - constant, modelled - constant)
        return {
            **record.result_fields(objective),
            "problem": self.problem,
            "costs": summed_costs([costs, *charges]),
            "carried": carried,
            "_constant": constant,
        }
