"""The verbs `simulate`, `evaluate`, `tune` and `compare`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import as_dict, function_of_block, number, probability, whole
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.policies.dynamic.policy import DynamicPolicy
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.calendar import calendar_of
from pyomo_stochplan.results.dates import dated_messages
from pyomo_stochplan.results.handover import run_dated
from pyomo_stochplan.results.intervals import sampled
from pyomo_stochplan.results.performance import Performance
from pyomo_stochplan.results.plan import COST_NAMES, ModelNotice, Plan, warn_user
from pyomo_stochplan.verbs.families import code_for

_OTHER_COSTS = ("shipping", "lost_sales", "revenue", "salvage", "deviation")


def _seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of zero or more, or None, not {seed!r:.60}")
    return int(seed)


def simulate(
    problem: object,
    policy: object,
    paths: int = 1000,
    warmup: int = 0,
    seed: int | None = None,
    demand: Any = None,
    n_jobs: int = 1,
    *,
    periods: int | None = None,
    traces: bool = False,
    confidence: float = 0.95,
) -> Performance:
    """Estimate a policy's cost and service by sampling demand, or by replaying it.

    Args:
        problem: The problem to run, from its opening state.
        policy: A policy for that kind of problem.
        paths: The number of independent paths. A replay has as many as it is given.
        warmup: The number of first periods that are left out of the averages.
        seed: The same seed gives every policy the same demand, whatever `n_jobs` is.
        demand: `{item: values}` to replay: one value for each period, or one row of them for each path.
        n_jobs: Workers, as in joblib; -1 is one for each core. The active joblib backend is used.
        periods: The length of each path, for a problem that has no horizon.
        traces: Whether to keep what happened on each path in each period.
        confidence: The level of the confidence intervals.

    Examples:
        A base-stock rule, first on 1,000 sampled paths and then on one given path:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", sp.Poisson(10), holding_cost=1, backorder_cost=9)
        >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant")])
        >>> run = sp.simulate(problem, sp.BaseStock(14), seed=0)
        >>> print(f"{run.cost.low:.1f} to {run.cost.high:.1f} a period")
        5.7 to 5.9 a period
        >>> sp.simulate(problem, sp.BaseStock(14), demand={"shirt": [8, 15] * 6}).cost.mean
        7.5
    """
    if whole(n_jobs, "n_jobs", minimum=None) == 0:
        raise InputError("n_jobs must not be 0: give the number of workers, or -1 for one on each core")
    probability(number(confidence, "confidence"), "confidence")
    options = RunOptions(
        paths=whole(paths, "paths", minimum=1),
        warmup=whole(warmup, "warmup"),
        seed=_seed(seed),
        demand=demand,
        n_jobs=int(n_jobs),
        periods=None if periods is None else whole(periods, "periods", minimum=1),
        traces=bool(traces),
        confidence=float(confidence),
    )
    return run_dated(calendar_of(problem), code_for("simulate", problem), problem, policy, options)


def evaluate(problem: object, policy: object, *, warmup: int = 0, long_run: bool = False) -> Performance:
    """Compute a policy's exact cost and service, through its Markov chain.

    Args:
        problem: A problem with discrete demand.
        policy: A policy for that kind of problem, whose decisions depend on nothing but the state and the period.
        warmup: The number of first periods that are left out of the averages.
        long_run: Give the steady state of stationary data. A problem that has no horizon is always long-run.

    Raises:
        UnsupportedError: No exact method applies, so that `simulate` is the way.

    Examples:
        With no lead time, a base-stock rule has the newsvendor's cost in every period:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", sp.Poisson(10), holding_cost=1, backorder_cost=9)
        >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant")])
        >>> figures = sp.evaluate(problem, sp.BaseStock(14))
        >>> round(figures.cost.mean, 3), round(figures.no_stockout.mean, 3)
        (5.869, 0.917)
    """
    options = RunOptions(warmup=whole(warmup, "warmup"), long_run=bool(long_run))
    return run_dated(
        None if long_run else calendar_of(problem), code_for("evaluate", problem), problem, policy, options
    )


def tune(
    problem: object,
    policy_class: type,
    *,
    warmup: int = 0,
    long_run: bool = False,
    paths: int = 1000,
    seed: int | None = 0,
    customize: Callable[[Any], object] | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
) -> Any:
    """Find the cheapest policy of a class that meets the service target.

    Args:
        problem: The problem to run.
        policy_class: The class itself, such as `BaseStock`.
        warmup: The number of first periods that are left out of cost and service.
        long_run: Tune for the steady state of stationary data. A problem that has no horizon is always long-run.
        paths: The number of paths for each candidate, where candidates cannot be evaluated exactly.
        seed: The seed of those paths.
        customize: For `DynamicPolicy`: a function that adds your components to the block of one period.
        gap: For `DynamicPolicy`: training stops once the cost is within this share of the bound.
        time_limit: For `DynamicPolicy`: the seconds after which training stops, with the best policy so far.

    Returns:
        An instance of `policy_class`.

    Examples:
        The best base-stock level is the newsvendor's, which here is the 90% quantile of demand:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", sp.Poisson(10), holding_cost=1, backorder_cost=9)
        >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant")])
        >>> sp.tune(problem, sp.BaseStock)
        BaseStock(level=14.0)
    """
    if not isinstance(policy_class, type):
        raise InputError(f"tune needs a policy class, such as BaseStock, not the instance {policy_class!r:.60}")
    training = {"customize": customize, "gap": gap, "time_limit": time_limit}
    given = [name for name, value in training.items() if value is not None]
    if given and not issubclass(policy_class, DynamicPolicy):
        raise UnsupportedError(f"`{given[0]}` applies only to tuning a DynamicPolicy, not a {policy_class.__name__}")
    function_of_block(customize)
    options = RunOptions(
        paths=whole(paths, "paths", minimum=1),
        warmup=whole(warmup, "warmup"),
        seed=_seed(seed),
        long_run=long_run,
        customize=customize,
        gap=None if gap is None else number(gap, "gap"),
        time_limit=None if time_limit is None else number(time_limit, "time_limit", positive=True),
    )
    with dated_messages(None if long_run else calendar_of(problem)):
        return code_for("tune", problem)(problem, policy_class, options)


def _warn_of_other_models(policies: Mapping[str, Any], runs: Mapping[str, Performance]) -> None:
    """Say if one policy has a `customize` of its own that another does not live under."""
    charges = {name: set(run.costs.index) - {*COST_NAMES, *_OTHER_COSTS} for name, run in runs.items()}
    for name, other in permutations(policies, 2):
        own, others = (getattr(policies[each], "customize", None) for each in (name, other))
        is_free = others is None and not isinstance(policies[other], Plan | DynamicPolicy)
        if (unpaid := sorted(charges[name] - charges[other])) or (own is not None and is_free):
            what = f"pays the charge {unpaid[0]!r}" if unpaid else "keeps to a customize of its own"
            advice = "Give `customize` to the problem, so that every policy lives under it"
            warn_user(ModelNotice(f"the policy {name!r} {what}, and {other!r} does not: their models differ. {advice}"))
            return


def compare(problem: object, policies: Mapping[str, Any], *, seed: int | None = None, **options: Any) -> pd.DataFrame:
    """Simulate several policies on the same demand, and pair each with the first.

    Args:
        problem: The problem to run.
        policies: `{name: policy}`.
        seed: The seed that all the policies share.
        **options: Further arguments of `simulate`.

    Returns:
        One row for each policy: `cost`, `cost_low`, `cost_high`, `no_stockout`, `fill_rate`, `short_windows`, its
        cost less the first policy's on the same paths as `difference`, `difference_low`, `difference_high`, and
        `unproved_windows`.

    Examples:
        Two base-stock levels, on the same demand:

        >>> import pyomo_stochplan as sp
        >>> item = sp.Item("shirt", sp.Poisson(10), holding_cost=1, backorder_cost=9)
        >>> problem = sp.PlanningProblem(12, [item], [sp.Source("plant")])
        >>> table = sp.compare(problem, {"lean": sp.BaseStock(11), "full": sp.BaseStock(14)}, seed=0)
        >>> table.cost.round(1).to_dict()
        {'lean': 9.4, 'full': 5.8}
    """
    policies = as_dict(policies, "policies")
    if not isinstance(policies, Mapping) or not policies:
        raise InputError("compare needs a dict of {name: policy}")
    shared = _seed(seed)
    runs = {name: simulate(problem, policy, seed=shared, **options) for name, policy in policies.items()}
    _warn_of_other_models(policies, runs)
    reference = np.asarray(next(iter(runs.values())).path_costs)
    rows = {}
    for name, run in runs.items():
        extra = sampled(np.asarray(run.path_costs) - reference, options.get("confidence", 0.95))
        rows[name] = {
            "cost": run.cost.mean,
            "cost_low": run.cost.low,
            "cost_high": run.cost.high,
            "no_stockout": run.no_stockout.mean,
            "fill_rate": run.fill_rate.mean,
            "short_windows": run.short_windows,
            "difference": extra.mean,
            "difference_low": extra.low,
            "difference_high": extra.high,
            "unproved_windows": run.unproved_windows,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("policy")
