"""The optimal policy of a `MakeToOrderProblem`."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_stochplan._checks import Array, FrozenDict
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan._tolerances import POLICY_GAP
from pyomo_stochplan.models.make_to_order.problem import MakeToOrderProblem, forcing_level, order_pmfs
from pyomo_stochplan.models.make_to_order.result import MakeToOrderPolicy, book_sizes
from pyomo_stochplan.models.mdp.counts import upper_end
from pyomo_stochplan.models.mdp.result import PolicySolution
from pyomo_stochplan.models.mdp.solve import monitored, requested_gap
from pyomo_stochplan.solving.options import SolveOptions
from stochplan_solvers.families.make_to_order import optimize, working_bytes


def affordable_sizes(
    pmfs: Sequence[Array], top: int, tail: float, advice: str, bytes_per_book: float = 0.0
) -> tuple[list[int], float]:
    """`book_sizes`, if there is memory for them. A rough count comes first, to refuse a huge book quickly.

    An evaluation gives `bytes_per_book`: what its rule needs for each (r_2, ..., r_N).
    """

    def check(sizes: Sequence[int]) -> None:
        states = math.prod(map(float, sizes))
        need = working_bytes(sizes, bytes_per_book > 0) + bytes_per_book * states / sizes[0]
        require_memory(need, f"an order book with {states:.3g} states or more", advice)

    check([top + 1, *(upper_end(pmf, tail) + 1 for pmf in pmfs[1:])])
    sizes, beyond = book_sizes(pmfs, top, tail)
    check(sizes)
    return sizes, beyond


def solve_make_to_order(problem: MakeToOrderProblem, options: SolveOptions) -> PolicySolution[MakeToOrderPolicy]:
    gap, pmfs = requested_gap(problem, options), order_pmfs(problem)
    advice = "Count orders in larger units, merge lead times, or use tune(problem, XTRule), which needs no state space."
    sizes, beyond = affordable_sizes(pmfs, forcing_level(problem), min(gap, POLICY_GAP), advice)
    with monitored("Value iteration", options.time_limit) as monitor:
        found = optimize(pmfs, sizes, problem.setup_cost, problem.holding_cost, problem.penalty_cost, gap, monitor)
    reason = f"value iteration, {found.steps:,} steps"
    if not found.converged:
        reason += "; the time limit came first" if monitor.expired else "; rounding keeps the bounds apart"
    found.values.flags.writeable = False
    return PolicySolution(
        status="optimal" if found.converged else "feasible",
        objective=found.high,
        bound=found.low,
        method="dp",
        reason=reason,
        policy=MakeToOrderPolicy(problem, found.values),
        limits=FrozenDict({f"due_{i}": size - 1 for i, size in enumerate(sizes, 1)}),
        edge_probability=beyond,
    )
