"""Any plan as the stocks of its sites, with their targets and the service that they get."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.derived.arrays import PlanningData
from pyomo_stochplan.problems.planning import arrays_of
from pyomo_stochplan.problems.service import FillRate
from pyomo_stochplan.problems.two_stage import PRODUCT, stages_of
from pyomo_stochplan.results.network_plans import SupplyChainPlan, TwoStagePlan
from pyomo_stochplan.results.plan import Plan


class SitePlan(NamedTuple):
    """A site's own plan. `rows` are the items of `data` that the plan's `inventory` lists."""

    name: str
    plan: Plan
    data: PlanningData
    rows: list[int]

    def table(self, column: str) -> Array:
        """A column of `inventory`, by item and period."""
        return self.plan.inventory[column].to_numpy().reshape(len(self.rows), -1)


def problem_of(plan: Plan) -> Any:
    if plan.problem is None:
        raise InputError("this plan has no `problem`, which its pictures need")
    return plan.problem


def sites_of(plan: Plan) -> Iterator[SitePlan]:
    for name, site_plan in (plan.sites if isinstance(plan, SupplyChainPlan) else {"": plan}).items():
        if isinstance(site_plan, TwoStagePlan):
            data = arrays_of(stages_of(problem_of(site_plan))[1])
            yield SitePlan(name, site_plan, data, [data.position[PRODUCT]])
        else:
            data = arrays_of(problem_of(site_plan))
            yield SitePlan(name, site_plan, data, list(range(len(data.items))))


def with_achieved(cells: pd.DataFrame) -> pd.DataFrame:
    """A table of service with the column `achieved`: the one that each row's `measure` names."""
    return cells.assign(achieved=np.where(cells["measure"] == "fill_rate", cells["fill_rate"], cells["no_stockout"]))


def plan_cells(plan: Plan) -> pd.DataFrame:
    """`inventory` by site, item and period, with mean `demand`, `measure`, `promised` (or NaN) and `achieved`."""
    tables = []
    for name, site_plan, data, rows in sites_of(plan):
        services = [data.services[row] for row in rows]
        measures = ["fill_rate" if isinstance(service, FillRate) else "no_stockout" for service in services]
        promised = np.where([[service is not None] for service in services], data.level[rows], np.nan)
        tables.append(
            site_plan.inventory.assign(
                site=name,
                demand=data.demand.mean[rows].ravel(),
                measure=np.repeat(measures, data.length),
                promised=promised.ravel(),
            )
        )
    return with_achieved(pd.concat(tables)).set_index(["site", "item", "period"])


def worst_periods(cells: pd.DataFrame) -> pd.DataFrame:
    """For each item, the row in which service stands worst against its target, or is lowest if it has none."""
    margin = (cells["achieved"] - cells["promised"].fillna(0)).to_numpy()
    ordered = cells.iloc[np.argsort(margin, kind="stable")].reset_index("period")
    return ordered[~ordered.index.duplicated()].reindex(cells.index.droplevel("period").unique())
