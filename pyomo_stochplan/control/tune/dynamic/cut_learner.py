"""Learning one part's cuts along sampled paths, and the bound that they prove."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import TIE_BREAK
from pyomo_stochplan.control.policies.dynamic.part_policy import PartPolicy, check_status, copied
from pyomo_stochplan.control.tune.dynamic.average_cost import LowestPoint, cost_at_mean_demand
from pyomo_stochplan.control.tune.dynamic.stages.kernel_arrays import chance_of, divisions_of, no_cuts, programs_of
from pyomo_stochplan.control.tune.dynamic.stages.parts import ScaledPart
from stochplan_solvers.dynamic.cutting import Chance, operate, train
from stochplan_solvers.dynamic.period_program import (
    FAR_COST,
    SOLVED,
    UNBOUNDED,
    Cuts,
    Programs,
    add_minorant,
    new_bases,
    new_scratch,
    outcome_within,
    set_bounds,
    solve,
)

_STEPS = 12
"""The length of a path in the long run."""
_LEAST_BATCH, _MOST_BATCH = 2e6, 1e8
"""The work between two looks at the clock and at the bound."""
_FAR_CUTS, _FARTHEST = 200, 1e3
"""A program that seems unbounded gets up to so many cuts, at decisions of about this size, before it is believed."""
_STARTING_OVER = 0.25
"""The chance, in each batch, that the long run's path goes back to the opening state."""
_MOST_CUTS = 2500
_PERIODS_TO_USUAL_STATE = 30
"""A long-run policy starts each solve from the basis that it has after so many periods of mean demand."""


def draw_demand(part: ScaledPart, paths: int, steps: int, generator: np.random.Generator) -> Array:
    """Demand by path, step and stock. A single stage stands for every step."""
    demand = generator.random((paths, steps, len(part.stocks)))
    for t, stage in enumerate(part.stages):
        span = slice(None) if len(part.stages) == 1 else t
        for stock, law in enumerate(stage.demands):
            demand[:, span, stock] = law.values[np.searchsorted(law.chances.cumsum()[:-1], demand[:, span, stock])]
    return demand


def _rounding_limit(part: ScaledPart) -> float:
    """A cost per unit that lies above all real costs, and below the penalty for missing any row."""
    penalties = np.array([stage.cost[part.slacks] for stage in part.stages])
    return 0.3 * float(penalties[penalties > 0].min(initial=1e30))


def _without_ties(programs: Programs, decisions: int) -> Programs:
    """The same programs, but of equally good decisions they take less, and from the first source."""
    towards_a_bound = np.where(np.isfinite(programs.low), 1.0, np.where(programs.high < FAR_COST, -1.0, 0.0))
    cost = programs.cost.copy()
    cost[:, :decisions] += TIE_BREAK * towards_a_bound[:, :decisions] * np.sqrt(np.linspace(1, 2, decisions))
    return programs._replace(cost=cost)


def _policy_of(part: ScaledPart, programs: Programs, cuts: Cuts, mean: Chance) -> PartPolicy:
    """The policy that follows some cuts."""
    n, room = part.decisions, int(cuts.counts.max())
    programs = _without_ties(programs, n)
    tables = {name: getattr(cuts, name)[..., :room] for name in ("slopes", "levels", "depths", "used")}
    cuts = copied(cuts._replace(**tables, origins=cuts.origins[:, :, :0]))
    usual, rounding_limit = new_bases(programs), _rounding_limit(part)
    demand = np.repeat(mean.means[None, :, 0], _PERIODS_TO_USUAL_STATE if len(programs.cost) == 1 else 1, axis=1)
    scratch = new_scratch(programs, cuts)
    room_for_results = np.zeros(demand.shape[:2]), np.zeros(0)
    operate(programs, cuts, usual, usual, mean, scratch, part.opening, demand, 0.0, *room_for_results)
    return PartPolicy(programs, cuts, usual, rounding_limit, part.columns, part.scales, n)


class CutLearner:
    """The cuts of one part. Costs are in the part's units, and for all the periods, or for one in the long run.

    Attributes:
        part: The part.
        cyclic: Whether it runs for ever.
        mean: Its demand as one cell.
        bound: The best bound so far.
        work: The arithmetic steps so far.
    """

    def __init__(self, part: ScaledPart, cyclic: bool, generator: np.random.Generator) -> None:
        self.part, self.cyclic, self._generator = part, cyclic, generator
        self._programs, self._cuts = programs_of(part, cyclic), no_cuts(part, cyclic, 16)
        first, *self._finer = divisions_of(part)
        self._chance, self.mean = chance_of(part, *first), chance_of(part, np.zeros(len(part.stocks)), 1)
        self._bases, self._scratch = new_bases(self._programs), new_scratch(self._programs, self._cuts)
        # Known demand has only one path, so training must break ties as the policy will, or it cuts at other states.
        self._guide = self._programs, self._bases
        if all(len(law.values) == 1 for stage in part.stages for law in stage.demands):
            self._guide = _without_ties(self._programs, part.decisions), new_bases(self._programs)
        entries, self._steps = len(self._scratch.outcome), _STEPS if cyclic else len(part.stages)
        self._trail, self._room = np.zeros((self._steps, entries)), np.zeros((2, entries + len(self._scratch.point)))
        self._rounding_limit = _rounding_limit(part)
        self._reach = _FARTHEST + 2 * self._steps + float(np.abs(part.opening).max())
        self.bound, self._rate, self._paths, self._kept, self._path_work = -math.inf, 0.0, 0, 8, math.inf
        if cyclic:
            # A rate above the true cost would put every new cut below the first one, which is zero.
            self._rate = min(cost_at_mean_demand(part), 0.0)
            self._lowest = LowestPoint(part)
            self._bounds: deque[tuple[float, float]] = deque()
            check_status(self._solve(0), "in every period")
            self._starts = np.array([self._scratch.outcome] * 3)  # to go on from, the lowest point, and the opening
        else:
            self._bound_every_period()

    @property
    def work(self) -> float:
        return float(self._scratch.work[0])

    def _solve(self, t: int) -> int:
        """Solve a period in the opening state."""
        scratch, opening = self._scratch, self.part.opening
        scratch.point[len(scratch.low) :][: len(opening)] = opening
        set_bounds(self._programs, t, scratch)
        return solve(self._programs, self._cuts, self._bases, t, scratch)

    def _bound_every_period(self) -> None:
        """From the last period back, cut off the decisions that seem to gain without limit. These cuts stay."""
        for t in reversed(range(self._steps)):
            for attempt in range(_FAR_CUTS + 4 * self.part.decisions):
                if (status := self._solve(t)) != UNBOUNDED:
                    break
                self._make_room(1)
                outcome = outcome_within(self._reach, self._programs, self._cuts, self._bases, t, self._scratch)
                # The later periods may not have seen so much stock either, so each attempt follows it further.
                self._run(outcome, self.mean.means[None, t : t + 2 ** min(attempt, 20), 0].copy(), np.zeros(1), t)
            check_status(status, f"in period {t + 1}")
        self._permanent_cuts = self._cuts.counts.copy()

    def _forget_bases(self) -> None:
        self._bases.pivots[:] = self._guide[1].pivots[:] = -1

    def _make_room(self, new: int) -> None:
        cuts = self._cuts
        if (lacking := cuts.counts.max() + new - cuts.levels.shape[1]) > 0:
            more = np.minimum(np.arange(lacking + 3 * cuts.levels.shape[1] // 2), cuts.levels.shape[1] - 1)
            names = ("slopes", "levels", "depths", "used", "origins")
            self._cuts = cuts._replace(**{name: getattr(cuts, name).take(more, axis=-1) for name in names})
            self._scratch = self._scratch._replace(heights=np.zeros(self._cuts.levels.shape[1]))
            self._forget_bases()

    def _prune(self) -> None:
        """Drop each cut that no solution has used since the last time, unless it is the highest where it was made."""
        cuts = self._cuts
        for t, count in enumerate(cuts.counts):
            kept = cuts.used[t, :count].copy()
            kept[: 1 if self.cyclic else self._permanent_cuts[t]] = True
            slopes, levels = cuts.slopes[t, :, :count], cuts.levels[t, :count]
            doubtful = np.flatnonzero(~kept)[::-1]
            for some in np.array_split(doubtful, len(doubtful) // 128 + 1):
                if kept.sum() < _MOST_CUTS:
                    kept[some] = (cuts.origins[t][:, some].T @ slopes + levels).argmax(axis=1) == some
            self._scratch.work[0] += len(doubtful) * count
            for table in (cuts.slopes, cuts.levels, cuts.depths, cuts.origins):
                table[t, ..., : kept.sum()] = table[t, ..., :count][..., kept]
            cuts.counts[t] = kept.sum()
        cuts.used[:], self._kept = False, int(cuts.counts.max())
        self._forget_bases()

    def _demand(self, paths: int) -> tuple[Array, Array]:
        """Demand for some paths, and which of them order whole units.

        The bound needs cuts where the cells and fractional orders lead, and the policy where real demand and whole
        orders do. Some paths stray further, so that the policy knows unusual states too.
        """
        generator, chance, numbers = self._generator, self._chance, self._paths + np.arange(paths)
        demand = draw_demand(self.part, paths, self._steps, generator)
        of_cells, periods = np.flatnonzero(numbers % 2 == 0), np.arange(self._steps) % len(chance.chances)
        drawn = generator.random((len(of_cells), self._steps, 1))
        cells = (drawn > chance.chances.cumsum(axis=1)[periods, :-1]).sum(axis=2)
        demand[of_cells] = chance.means[periods, cells]
        straying = np.flatnonzero(numbers % 16 == 15)
        demand[straying, generator.integers(self._steps, size=len(straying))] *= 3
        return demand, (numbers % 4 == 1) * self._rounding_limit

    def _run(self, start: Array, demand: Array, rounding_limit: Array, first: int) -> None:
        tables = self._programs, self._cuts, self._bases, self._chance, self._scratch
        train(*tables, start, demand, rounding_limit, self._rate, first, self._trail, self._room, *self._guide)

    def _batch(self, paths: int, cost: float) -> None:
        before, (demand, rounding_limit) = self.work, self._demand(paths)
        self._make_room(paths * (self._steps if self.cyclic else 1))
        if self.cyclic:
            # Each path goes on from the last, but the first of a batch starts at the lowest point of the cuts.
            # Poor early cuts can lead far away, from where tight capacity allows no quick return.
            if self._generator.random() < _STARTING_OVER:
                self._starts[0] = self._starts[2]
            self._run(self._starts[1], demand[:1], rounding_limit[:1], 0)
            self._run(self._starts[0], demand[1:], rounding_limit[1:], 0)
            self._update_rate(cost)
        else:
            self._run(self.part.opening, demand, rounding_limit, -1)
            self._update_bound()
        self._paths += paths
        self._scratch.work[0] += 3e5
        self._path_work = (self.work - before) / paths
        if self._cuts.counts.max() > 1.5 * self._kept + 20:
            self._prune()

    def _update_bound(self) -> None:
        if self._solve(0) == SOLVED:
            minorant, opening = np.zeros(len(self._scratch.point) - len(self._scratch.low)), self.part.opening
            add_minorant(self._programs, self._cuts, self._bases, 0, minorant)
            self.bound = max(self.bound, float(minorant[: len(opening)] @ opening + minorant[-1]))

    def _set_rate(self, rate: float) -> None:
        self._cuts.levels[:] -= (rate - self._rate) * self._cuts.depths
        self._rate = rate
        self._forget_bases()

    def _update_rate(self, cost: float) -> None:
        """Raise the bound, and take a little more than it off new cuts, so that they forget the poor early ones.

        How much more depends on the gain of the last half of the work, and on the distance to the best policy's cost.
        """
        self._starts[1], bound = self._lowest.find(self._cuts, self._rate, self._reach)
        self.bound = max(self.bound, bound)
        if math.isfinite(self.bound):
            self._bounds.append((self.work, self.bound))
            while len(self._bounds) > 1 and self._bounds[1][0] < self.work / 2:
                self._bounds.popleft()
            gained = self.bound - self._bounds[0][1]
            self._set_rate(self.bound + min(2 * gained, max(cost - self.bound, 0) / 3))

    def learn(self, work: float, cost: float, between: Callable[[], object]) -> None:
        """Add cuts for so much more work. `cost` is the best policy's so far; `between` is called now and then."""
        stop = self.work + work
        while self.work < stop:
            size = min(max(self.work / 30, _LEAST_BATCH), _MOST_BATCH)
            most = (20 + self._kept // 4) // (self._steps if self.cyclic else 1)
            self._batch(int(max(min(size / self._path_work, most), 3)), cost)
            between()

    def refine(self) -> bool:
        """Make further cuts from finer cells of demand, if there are any. The cuts so far stay valid."""
        if not self._finer:
            return False
        cells, self._chance = self._chance.chances.shape[1], chance_of(self.part, *self._finer.pop(0))
        self._path_work = math.inf
        return bool(self._chance.chances.shape[1] > cells)

    def policy(self) -> PartPolicy:
        """The policy that follows the present cuts."""
        return _policy_of(self.part, self._programs, self._cuts, self.mean)
