"""The search for the levels of stocks that depend on each other.

Raising the level of a stock that only customers draw on raises its net stock by as much, and changes little else. So
one run tells the best level for each such stock, and the search is only over the levels upstream. It moves them in
ever shorter strides, first on a few paths and then on all. At the end each level is moved by itself. For a
`ReorderPoint` rule the lots are found first: scaled all together, and then each by itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.system.echelons import parts_of
from pyomo_stochplan.control.tune.joint_levels import JointLevels, JointTrial
from pyomo_stochplan.control.tune.trials import Trials
from pyomo_stochplan.errors import InfeasibleError, InputError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.results.policies import OrderingRule, ReorderPoint

_FREE_ROUNDS, _RAISING_ROUNDS = 4, 16
_FEWEST_PATHS, _COARSE_SHARE = 100, 8
_COARSE_STRIDES, _FINE_STRIDES = (2, 1, 1 / 2), (1 / 4, 1 / 8, 1 / 16, 1 / 32)
"""In standard deviations of a stock's demand over its lead time."""
_LOT_FACTORS, _OWN_LOT_FACTORS = (2.0, 1.3), (1.5, 1.15)
_MOST_CELLS = 1.5e8
"""A search on some paths moves its levels no further once it has simulated so many periods of a stock on a path."""
_ENDLESS_STRIDES = 2**24
_STRIDES_PAST_A_RISE = 6
"""Where a target is met in whole units, the cost rises with a level upstream until a level downstream can fall by a
unit. The search looks this many strides beyond such a rise before it gives up a direction."""


class _Point(NamedTuple):
    """Levels, with how far they miss the targets and what they cost."""

    missed: float
    cost: float
    levels: Array

    def beats(self, other: _Point) -> bool:
        if self.missed or other.missed:
            return self.missed < other.missed * (1 - 1e-3)
        return self.cost < other.cost - SAME * abs(other.cost)


class _Descent:
    """The search for one chain's levels, on the first so many paths."""

    def __init__(self, joint: JointLevels, paths: int, done: Callable[[float], object]) -> None:
        self._joint, self._paths, self._done = joint, paths, done
        self._run, self._cells = cache(self._try), 0.0
        self._following, self._drawn = joint.self_setting, joint.system.drawn
        is_coarse = (joint.trials.promised > 0) & (joint.spreads < 20)
        self._falls_in_jumps = bool(is_coarse.any())

    def _try(self, levels: tuple[int, ...], lots: tuple[int, ...]) -> JointTrial:
        self._done(1)
        self._cells += self._paths * self._joint.system.periods * len(levels)
        return self._joint.run(np.array(levels), self._paths)

    def trial(self, levels: Array) -> JointTrial:
        return self._run(tuple(levels.tolist()), tuple(self._joint.lots.tolist()))

    def repaired(self, levels: Array) -> _Point:
        """The levels, with those that miss a target raised for as long as that helps."""
        trial = self.trial(levels)
        for attempt in range(_RAISING_ROUNDS):
            shift = np.nan_to_num(np.maximum(trial.needed, 0), posinf=0) * self._joint.supplied
            raised = levels + (shift * 2 ** max(attempt - 3, 0)).astype(int)
            if not shift.any() or self.trial(raised).missed.sum() >= trial.missed.sum():
                break
            levels, trial = raised, self.trial(raised)
        return _Point(float(trial.missed.sum()), trial.cost, levels)

    def settled(self, levels: Array) -> _Point:
        """The levels, with each stock that only customers draw on at its best.

        A run can advise a shift that does not pay, as where a capacity binds or the user charges for stock. So the best
        of the levels on the way is taken.
        """
        passed = []
        for _ in range(_FREE_ROUNDS):
            trial = self.trial(levels)
            shift = np.nan_to_num(trial.wanted, posinf=0, neginf=0) * self._following
            if not shift.any():
                break
            passed.append(_Point(float(trial.missed.sum()), trial.cost, levels))
            levels = levels + shift.astype(int)
        return reduce(lambda best, point: point if point.beats(best) else best, passed, self.repaired(levels))

    def _directions(self, stocks: Array) -> Iterator[Array]:
        """Each level alone; the components of a route together; and stock moved from those to what they go into.

        Items that only share a limit also move all together, since a level that rises alone takes from the others.
        A direction is in steps, and as long as a standard deviation.
        """
        joint, unit = self._joint, np.eye(len(stocks))
        yield from (unit[stock] * joint.spreads[stock] for stock in np.flatnonzero(stocks))
        if np.count_nonzero(sharing := stocks & ~self._drawn) > 1 and not joint.system.draws:
            yield sharing * joint.spreads
        for route, parts in parts_of(joint.system).items():
            filled = joint.system.target[route]
            taken = sum(amount * unit[part] for part, amount in parts.items()) * stocks / joint.steps
            taken = taken * joint.steps[filled] * joint.spreads[filled]
            if np.count_nonzero(taken) > 1:
                yield taken
            if stocks[filled] and taken.any():
                yield unit[filled] * joint.spreads[filled] - taken

    def _along(self, best: _Point, move: Array, reach: int, complete: Callable[[Array], _Point]) -> _Point:
        """Go forwards or backwards, in strides that double while they gain, until `reach` strides in a row do not."""
        for sign in (1, -1):
            start, strides, failures = best, 1, 0
            while failures < reach and self._cells < _MOST_CELLS:
                if strides > _ENDLESS_STRIDES:
                    raise InputError("more stock always pays, so no level is best: a salvage_value exceeds its cost")
                levels = best.levels + sign * strides * move
                levels = np.where(self._drawn, np.maximum(levels, 0), levels)
                if (point := complete(levels)).beats(best):
                    best, strides, failures = point, 1 if failures else 2 * strides, 0
                else:
                    strides, failures = strides + 1, failures + 1
            if best is not start:
                break
        return best

    def _scale_lots(self, best: _Point, stocks: Array, factor: float) -> _Point:
        """Multiply some stocks' lots by a factor, or else divide them by it, for as long as that gains."""
        joint, start = self._joint, best
        for by in (factor, 1 / factor):
            while self._cells < _MOST_CELLS:
                before, rounded = joint.lots, np.ceil if by > 1 else np.floor
                joint.lots = np.where(stocks, np.maximum(rounded(before * by), 1), before).astype(int)
                # A larger lot leaves fewer chances to run out, so the reorder points are set again.
                if (joint.lots == before).all() or not (point := self.settled(best.levels)).beats(best):
                    joint.lots = before
                    break
                best = point
            if best is not start:
                break
        return best

    def with_best_lots(self, best: _Point) -> _Point:
        """Search for the lots of a `ReorderPoint` rule, which are kept in the joint levels."""
        supplied = self._joint.supplied
        for factor in _LOT_FACTORS:
            best = self._scale_lots(best, supplied, factor)
        for factor, stock in product(_OWN_LOT_FACTORS, np.flatnonzero(supplied) if supplied.sum() > 1 else ()):
            best = self._scale_lots(best, np.arange(len(supplied)) == stock, factor)
        return best

    def descend(self, best: _Point, strides: Sequence[float], each_alone: bool = False) -> _Point:
        """Move the levels upstream, or each of all the levels, until no stride of any length gains."""
        stocks = self._joint.supplied & (each_alone | ~self._following)
        for stride in strides:
            moves = []
            for direction in self._directions(stocks):
                shortest = np.abs(direction[direction != 0]).min()
                moves.append(np.round(direction * max(stride, 1 / shortest)).astype(int))
            reach = (
                _STRIDES_PAST_A_RISE if self._falls_in_jumps and stride == _FINE_STRIDES[-1] and not each_alone else 1
            )
            before = None
            while best is not before:
                before = best
                for move in moves:
                    best = self._along(best, move, reach, self.repaired if each_alone else self.settled)
        return best


def search_levels(
    problem: NetworkProblem, kind: type, options: RunOptions, done: Callable[[float], object]
) -> OrderingRule:
    """The cheapest rule of a class that is found to meet the targets."""
    joint = JointLevels(Trials(problem, options), kind)
    fine = _Descent(joint, joint.trials.paths, done)
    few = max(math.ceil(joint.trials.paths / _COARSE_SHARE), _FEWEST_PATHS)
    coarse = _Descent(joint, few, done) if few < joint.trials.paths else fine
    best = coarse.descend(coarse.settled(joint.start), [*_COARSE_STRIDES, _FINE_STRIDES[0]])
    if kind is ReorderPoint:
        # On a shared line, a run's advice can lead to levels so high that the line is always full and no move tells.
        unadvised = coarse.descend(
            coarse.repaired(joint.start - joint.lots // 2 * joint.self_setting), _COARSE_STRIDES, each_alone=True
        )
        best = unadvised if unadvised.beats(best) else best
        best = coarse.descend(coarse.with_best_lots(best), [_COARSE_STRIDES[-1], _FINE_STRIDES[0]])
    best = fine.descend(fine.settled(best.levels), _FINE_STRIDES)
    best = fine.descend(best, _FINE_STRIDES[1::2], each_alone=True)
    if best.missed:
        label = joint.system.stock_labels[int(fine.trial(best.levels).missed.argmax())]
        advice = "" if options.long_run else ". If it cannot catch up from its opening stock, give more, or a warmup"
        raise InfeasibleError(
            f"the search found no {kind.__name__} rule that meets the target of {label!r} within its limits{advice}"
        )
    return joint.rule(best.levels)
