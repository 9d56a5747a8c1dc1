"""`tune` for base-stock levels where stocks draw on each other: by Clark and Scarf's recursion, or else by search.

Raising the level of a stock that only customers draw on raises its net stock by as much, and changes little else. So
one run tells the best level for each such stock, and the search is only over the levels upstream. It moves them in
ever shorter strides, first on a few paths and then on all. At the end each level is moved by itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._progress import progress
from pyomo_stochplan._threads import one_thread
from pyomo_stochplan.control.evaluate.exact import endless
from pyomo_stochplan.control.options import RunOptions
from pyomo_stochplan.control.simulate.totals import check_warmup
from pyomo_stochplan.control.system.echelons import parts_of
from pyomo_stochplan.control.system.system import System
from pyomo_stochplan.control.tune.chain_trials import ChainTrial, ChainTrials
from pyomo_stochplan.control.tune.clark_scarf import optimal_levels
from pyomo_stochplan.control.tune.independent_parts import independent_parts
from pyomo_stochplan.errors import InfeasibleError, InputError, UnsupportedError
from pyomo_stochplan.problems.chain import NetworkProblem
from pyomo_stochplan.problems.features import CORE, FREIGHT, NETWORK, SELLING, Support
from pyomo_stochplan.results.policies import BaseStock, EchelonBaseStock, OrderingRule

SUPPORT = Support(NETWORK, CORE | SELLING | FREIGHT)
_FREE_ROUNDS, _RAISING_ROUNDS = 4, 16
_FEWEST_PATHS, _COARSE_SHARE = 100, 8
_COARSE_STRIDES, _FINE_STRIDES = (2, 1, 1 / 2), (1 / 4, 1 / 8, 1 / 16, 1 / 32)
"""In standard deviations of a stock's demand over its lead time."""
_ENDLESS_STRIDES = 2**24
_ACROSS_A_TOOTH = 6
"""Where a target is met in whole units, cost is a saw-tooth in the levels upstream. So many strides pass a tooth."""


class _Point(NamedTuple):
    """Levels, with how far they miss the targets and what they cost."""

    missed: float
    cost: float
    levels: Array

    def beats(self, other: _Point) -> bool:
        if self.missed or other.missed:
            return self.missed < other.missed * (1 - 1e-3)
        return self.cost < other.cost - 1e-9 * abs(other.cost)


class _Search:
    """The search for one chain's levels, on the first so many paths."""

    def __init__(self, trials: ChainTrials, paths: int, done: Callable[[float], object]) -> None:
        self._trials, self._paths, self._done = trials, paths, done
        self._run = cache(self._try)
        self._following, self._drawn = trials.self_setting, trials.system.drawn
        is_coarse = (trials.promised > 0) & (trials.spreads < 20)
        self._saw_toothed = bool(is_coarse.any())

    def _try(self, levels: tuple[int, ...]) -> ChainTrial:
        self._done(1)
        return self._trials.run(np.array(levels), self._paths)

    def trial(self, levels: Array) -> ChainTrial:
        return self._run(tuple(levels.tolist()))

    def repaired(self, levels: Array) -> _Point:
        """The levels, with those that miss a target raised for as long as that helps."""
        trial = self.trial(levels)
        for attempt in range(_RAISING_ROUNDS):
            shift = np.nan_to_num(np.maximum(trial.needed, 0), posinf=0) * self._trials.supplied
            raised = levels + (shift * 2 ** max(attempt - 3, 0)).astype(int)
            if not shift.any() or self.trial(raised).missed.sum() >= trial.missed.sum():
                break
            levels, trial = raised, self.trial(raised)
        return _Point(float(trial.missed.sum()), trial.cost, levels)

    def settled(self, levels: Array) -> _Point:
        """The levels, with each stock that only customers draw on at its best."""
        for _ in range(_FREE_ROUNDS):
            shift = np.nan_to_num(self.trial(levels).wanted, posinf=0, neginf=0) * self._following
            if not shift.any():
                break
            levels = levels + shift.astype(int)
        return self.repaired(levels)

    def _directions(self, stocks: Array) -> Iterator[Array]:
        """Each level alone; the components of a route together; and stock moved from those to what they go into.

        A direction is in steps, and as long as a standard deviation.
        """
        trials, unit = self._trials, np.eye(len(stocks))
        yield from (unit[stock] * trials.spreads[stock] for stock in np.flatnonzero(stocks))
        for route, parts in parts_of(trials.system).items():
            filled = trials.system.target[route]
            taken = sum(amount * unit[part] for part, amount in parts.items()) * stocks / trials.steps
            taken = taken * trials.steps[filled] * trials.spreads[filled]
            if np.count_nonzero(taken) > 1:
                yield taken
            if stocks[filled] and taken.any():
                yield unit[filled] * trials.spreads[filled] - taken

    def _along(self, best: _Point, move: Array, reach: int, complete: Callable[[Array], _Point]) -> _Point:
        """Go forwards or backwards, in strides that double while they gain, until `reach` strides in a row do not."""
        for sign in (1, -1):
            start, strides, failures = best, 1, 0
            while failures < reach:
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

    def descend(self, best: _Point, strides: Sequence[float], each_alone: bool = False) -> _Point:
        """Move the levels upstream, or each of all the levels, until no stride of any length gains."""
        stocks = self._trials.supplied & (each_alone | ~self._following)
        for stride in strides:
            moves = []
            for direction in self._directions(stocks):
                shortest = np.abs(direction[direction != 0]).min()
                moves.append(np.round(direction * max(stride, 1 / shortest)).astype(int))
            reach = _ACROSS_A_TOOTH if self._saw_toothed and stride == _FINE_STRIDES[-1] and not each_alone else 1
            before = None
            while best is not before:
                before = best
                for move in moves:
                    best = self._along(best, move, reach, self.repaired if each_alone else self.settled)
        return best


def _searched(system: System, kind: type, options: RunOptions, done: Callable[[float], object]) -> OrderingRule:
    trials = ChainTrials(system, kind, options)
    fine = _Search(trials, trials.paths, done)
    few = max(math.ceil(trials.paths / _COARSE_SHARE), _FEWEST_PATHS)
    coarse = _Search(trials, few, done) if few < trials.paths else fine
    best = coarse.descend(coarse.settled(trials.start), [*_COARSE_STRIDES, _FINE_STRIDES[0]])
    best = fine.descend(fine.settled(best.levels), _FINE_STRIDES)
    best = fine.descend(best, _FINE_STRIDES[1::2], each_alone=True)
    if best.missed:
        label = system.stock_labels[int(fine.trial(best.levels).missed.argmax())]
        advice = "" if system.endless else ". If it cannot catch up from its opening stock, give more, or a warmup"
        raise InfeasibleError(
            f"the search found no {kind.__name__} rule that meets the target of {label!r} within its limits{advice}"
        )
    return trials.rule(best.levels)


def _optimal(system: System, kind: type) -> dict[Any, Any] | None:
    """The levels of the recursion, where it applies. Local levels are the same rule only in the long run."""
    stages = optimal_levels(system) if kind is EchelonBaseStock or system.endless else None
    if stages is None:
        return None
    levels, downstream = {}, 0.0
    for stock, per_unit, echelon in stages:
        if kind is BaseStock:
            level = round(echelon[0] - per_unit * downstream, 10) if np.isfinite(echelon[0]) else -math.inf
            levels[stock], downstream = level, echelon[0] / per_unit
        else:
            levels[stock] = echelon[0] if system.endless else echelon
    return {system.stock_labels[stock]: level for stock, level in levels.items()}


def tune_chain(problem: NetworkProblem, kind: type, options: RunOptions) -> OrderingRule:
    """The best local or echelon base-stock levels, by site and item."""
    if kind not in (BaseStock, EchelonBaseStock):
        raise UnsupportedError(
            f"where stocks draw on each other, tune knows BaseStock, EchelonBaseStock and DynamicPolicy, not "
            f"{kind.__name__}. Compare other rules with simulate"
        )
    if obstacle := SUPPORT.obstacle(problem):
        raise UnsupportedError(f"tune cannot search for a {kind.__name__} rule, since {obstacle}")
    whole = System(problem)
    levels: dict[Any, Any] = {}
    if not whole.routes:
        raise UnsupportedError("no item has a source, so there is nothing to tune")
    if not options.long_run:
        check_warmup(options.warmup, whole)
    with progress("Tuning", unit="rule") as done, one_thread():
        for part in independent_parts(problem):
            system = endless(part) if options.long_run else System(part)
            if system.routes:
                levels |= _optimal(system, kind) or vars(_searched(system, kind, options, done))["level"]
    return kind({label: levels[label] for label in whole.stock_labels if label in levels})
