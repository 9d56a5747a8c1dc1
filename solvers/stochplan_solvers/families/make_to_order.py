"""Dellaert and Melo's make-to-order process: its Bellman operator, and the steady state of any rule.

The order book is r = (r_1, ..., r_N), by due period. Covering a periods leaves the post-decision book y, with
y_i = r_(i+1) for i >= a and zero before; waiting leaves y = (r_1 + r_2, r_3, ..., r_N). Then class i adds its orders to
component i. Only arrays over y and over (r_1, ..., r_(N-1)) are stored, never one over r.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from stochplan_solvers._compile import compiled
from stochplan_solvers.families.value_iteration import MIXER_ARRAYS, Array, Bracket, Watch, iterate, relax, settle

_DAMPING = 0.7
_STATES_PER_TASK = 2e7
_STATES_FOR_THREADS = 2e6


@compiled(nogil=True, fastmath=True)
def _expect(pmf: Array, tail: Array, full: Array, out: Array) -> None:
    """out[o, y, i] = E full[o, y + J, i], where what overflows counts as the largest value. tail[j] is P(J >= j)."""
    top, inner = full.shape[1] - 1, full.shape[2]
    for o in range(len(out)):
        block = full[o].ravel()
        for y in range(out.shape[1]):
            count, row, ahead = min(top - y, len(pmf)), out[o, y], block[y * inner :]
            for i in range(inner):
                row[i] = tail[count] * full[o, top, i]
            if inner == 1:
                total = 0.0
                for j in range(count):
                    total += pmf[j] * ahead[j]
                row[0] += total
                continue
            for j in range(0, count - 3, 4):  # four rows a pass, to write `row` less often
                p0, p1, p2, p3 = pmf[j], pmf[j + 1], pmf[j + 2], pmf[j + 3]
                a, b, c, d = full[o, y + j], full[o, y + j + 1], full[o, y + j + 2], full[o, y + j + 3]
                for i in range(inner):
                    row[i] += p0 * a[i] + p1 * b[i] + p2 * c[i] + p3 * d[i]
            for j in range(count - count % 4, count):
                p0, a = pmf[j], full[o, y + j]
                for i in range(inner):
                    row[i] += p0 * a[i]


@compiled(nogil=True, fastmath=True)
def _spread(pmf: Array, tail: Array, mass: Array, out: Array) -> None:
    """The transpose of `_expect`: add to `out` the distribution of y + J."""
    top, inner = out.shape[1] - 1, out.shape[2]
    for o in range(len(out)):
        block = out[o].ravel()
        for y in range(mass.shape[1]):
            count, row, ahead = min(top - y, len(pmf)), mass[o, y], block[y * inner :]
            for i in range(inner):
                out[o, top, i] += tail[count] * row[i]
            if inner == 1:
                amount = row[0]
                for j in range(count):
                    ahead[j] += amount * pmf[j]
                continue
            for j in range(count):
                weight, target = pmf[j], out[o, y + j]
                for i in range(inner):
                    target[i] += weight * row[i]


class _Space:
    """The shapes and arrivals of an order book, padded to three classes or more with ones that never order."""

    def __init__(self, pmfs: Sequence[Array], sizes: Sequence[int]) -> None:
        padding = max(3 - len(pmfs), 0)
        pmfs = [*pmfs, *[np.ones(1)] * padding]
        self.sizes = (*sizes, *[1] * padding)
        self.after = (self.sizes[0], *self.sizes[2:])
        self.middle = math.prod(self.sizes[2:-1])
        self.arrivals = [(np.array(pmf), np.append(np.cumsum(pmf[::-1])[::-1], 0.0)) for pmf in pmfs[:-1]]
        self.last = np.bincount(np.minimum(np.arange(len(pmfs[-1])), self.sizes[-1] - 1), pmfs[-1], self.sizes[-1])
        # For a = 2..N, the unit-periods by which r_3..r_a are early.
        self.early = [np.zeros(self.sizes[2:])]
        for periods, due in enumerate(np.indices(self.sizes[2:], sparse=True), 2):
            self.early.append(self.early[-1] + periods * due)

    def blocks(self, array: Array, axis: int, size: int) -> tuple[Array, Array]:
        """View as (before, axis, after) an array whose earlier axes are of r; and make zeros with `axis` resized."""
        source = array.reshape(math.prod(self.sizes[:axis]), -1, math.prod(self.after[axis + 1 :]))
        return source, np.zeros((source.shape[0], size, source.shape[2]))


@compiled(nogil=True, fastmath=True)
def _back_up(
    values: Array,
    longer: Array,
    last: Array,
    setup: float,
    holding: float,
    penalty: float,
    out: Array,
    start: int,
    end: int,
) -> None:
    """out[r_1, r_2, m] = E over r_N of the best action's value, for the middle components m from `start` to `end`."""
    cap, width = values.shape[0] - 1, len(last)
    produce = np.empty(width)
    for m in range(start, end):
        for r2 in range(out.shape[1]):
            kept, further, early = values[min(r2, cap), m], longer[m], holding * r2
            idle = forced = 0.0
            for k in range(width):
                one, more = setup + kept[k], early + further[k]
                produce[k] = one if one < more else more
                idle += last[k] * kept[k]
                forced += last[k] * produce[k]
            out[0, r2, m], out[cap, r2, m] = idle, forced
            for r1 in range(1, cap):
                carried, late, total = values[min(r1 + r2, cap), m], penalty * r1, 0.0
                for k in range(width):
                    wait = late + carried[k]  # a call of min() here would keep the loop from being vectorised
                    total += last[k] * (wait if wait < produce[k] else produce[k])
                out[r1, r2, m] = total


def working_bytes(sizes: Sequence[int], evaluating: bool = False) -> float:
    """About the memory that `optimize` needs, or if `evaluating`, that `steady_state` needs beside the rule."""
    padded = [float(size) for size in (*sizes, 1, 1)][: max(len(sizes), 3)]
    copies = 9 + MIXER_ARRAYS if evaluating else 5
    return 8 * (4 * math.prod(padded[:-1]) + (copies * padded[0] + 2 * len(padded)) * math.prod(padded[2:]))


def optimize(
    pmfs: Sequence[Array],
    sizes: Sequence[int],
    setup: float,
    holding: float,
    penalty: float,
    gap: float,
    watch: Watch | None = None,
) -> Bracket:
    """Relative values W of the post-decision books, by damped value iteration.

        (TW)(y) = E min over a of [q(y + J, a) + W(Q_a(y + J))]

    with q = penalty r_1 for waiting, and setup + holding (r_2 + 2 r_3 + ... + (a - 1) r_a) for covering a periods.
    Nothing is made when r_1 = 0, and something must be when r_1 = sizes[0] - 1. The expectation is taken one class at a
    time, so a step takes O(prod(sizes)) time, and memory for only prod(sizes) / sizes[-1] numbers.

    Exact when sizes[0] - 1 exceeds setup / penalty, since all larger r_1 are alike, and sizes[i] exceeds every value
    that r_(i+1) can take. Larger values count as the largest.

    Args:
        pmfs: For each class, the probabilities of 0, 1, 2, ... orders.
        sizes: The number of values of each component of r.
        setup: The cost of a set-up.
        holding: The cost of an order that is a period early.
        penalty: The cost of an order that is a period late.
        gap: The relative distance between the bounds at which to stop.
        watch: See `iterate`.

    Returns:
        The bounds, and W over (y_1, ..., y_(N-1)), or over (y_1, 0) when N < 3.
    """
    space = _Space(pmfs, sizes)
    states, (first, second, *_, width) = math.prod(sizes), space.sizes
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = cores if states >= _STATES_FOR_THREADS else 1
    tasks = cores * math.ceil(states / _STATES_PER_TASK)
    direct = [setup + holding * early for early in space.early]
    expected = np.empty((first, second, space.middle))

    def share(task: Callable[[int, int], None], count: int) -> None:
        """Run a task over 0..count in pieces, which are short so that an interrupt need not wait long."""
        cuts = [count * piece // min(tasks, count) for piece in range(min(tasks, count) + 1)]
        list((pool.map if cores > 1 else map)(task, cuts[:-1], cuts[1:]))

    def expect(array: Array, axis: int) -> Array:
        full, out = space.blocks(array, axis, space.after[axis])
        share(lambda start, end: _expect(*space.arrivals[axis], full[start:end], out[start:end]), len(out))
        return out

    def step(values: Array) -> tuple[Array, float, float]:
        longer = direct[0] + values[0]
        for cover, cost in enumerate(direct[1:], 3):
            np.minimum(longer, cost + values[(0,) * (cover - 1)], out=longer)
        shaped = values.reshape(first, -1, width), longer.reshape(-1, width), space.last
        share(partial(_back_up, *shaped, float(setup), float(holding), float(penalty), expected), space.middle)
        result = reduce(expect, reversed(range(len(space.after))), expected)
        return relax(values, result.reshape(space.after), _DAMPING)

    with ThreadPoolExecutor(cores) as pool:
        return iterate(step, np.zeros(space.after), gap, watch)


class Runs(NamedTuple):
    """A rule, run-length coded along r_1.

    For the book whose (r_2, ..., r_N) has flat index b, run k takes action `covers[k, b]` from r_1 = `starts[k, b]` up
    to the next run's start. Unused runs start beyond the largest r_1.
    """

    starts: Array
    covers: Array


def encode(decide: Callable[[int], Array], sizes: Sequence[int]) -> Runs:
    """Code the rule whose actions, over all (r_2, ..., r_N), are `decide(r_1)`."""
    books, kind = math.prod(sizes[1:]), np.int32
    starts: list[Array] = []
    covers: list[Array] = []
    used, previous = np.zeros(books, kind), np.full(books, -1, np.int16)
    for due in range(sizes[0]):
        actions = np.broadcast_to(decide(due), sizes[1:]).astype(np.int16).ravel()
        changed = np.flatnonzero(actions != previous)
        runs = used[changed]
        for run in np.flatnonzero(np.bincount(runs)):
            if run == len(starts):
                starts.append(np.full(books, sizes[0], kind))
                covers.append(np.zeros(books, np.int16))
            where = changed[runs == run]
            starts[run][where], covers[run][where] = due, actions[where]
        used[changed] += 1
        previous = actions
    return Runs(np.stack(starts), np.stack(covers))


@compiled(nogil=True)
def _act(book: Array, last: Array, starts: Array, covers: Array, kept: Array, waited: Array, made: Array) -> Array:
    """Apply a rule to the mass book[r_2, m, r_1] last[r_N].

    Adds to waited[m, r_N, y_1] and kept[m, r_N, y_1] what waits and what covers one period, and to made[a - 2, m, r_N]
    what covers more. Returns E[r_1; wait], P(wait, r_1 > 0) and E[r_2; a > 1].
    """
    seconds, middle, size = book.shape
    mass, units = np.zeros(size + 1), np.zeros(size + 1)
    late = behind = early = 0.0
    for m in range(middle):
        for r2 in range(seconds):
            row = book[r2, m]
            for r1 in range(size):
                mass[r1 + 1], units[r1 + 1] = mass[r1] + row[r1], units[r1] + r1 * row[r1]
            if mass[size] == 0:
                continue
            for k in range(len(last)):
                index, weight = (r2 * middle + m) * len(last) + k, last[k]
                for run in range(len(starts)):
                    start, cover = starts[run, index], covers[run, index]
                    if start == size:
                        break
                    end = starts[run + 1, index] if run + 1 < len(starts) else size
                    share = weight * (mass[end] - mass[start])
                    if cover > 1:
                        made[cover - 2, m, k] += share
                        early += r2 * share
                    elif cover == 1:
                        kept[m, k, min(r2, size - 1)] += share
                    else:
                        late += weight * (units[end] - units[start])
                        behind += weight * (mass[end] - mass[max(start, 1)])
                        full = max(min(end, size - 1 - r2), start)
                        for r1 in range(start, full):
                            waited[m, k, r1 + r2] += weight * row[r1]
                        waited[m, k, size - 1] += weight * (mass[end] - mass[full])
    return np.array([late, behind, early])


class Averages(NamedTuple):
    """What a rule does per period, in the long run.

    Attributes:
        setups: Set-ups.
        early: Periods by which orders are made early, summed over the orders.
        late: Orders that are late at the end of the period.
        behind: The probability that there is such an order.
        missed: Orders that become late.
        edge: The probability that r_1 has its largest value.
    """

    setups: float
    early: float
    late: float
    behind: float
    missed: float
    edge: float = 0.0


def steady_state(pmfs: Sequence[Array], sizes: Sequence[int], rule: Runs, stop: Callable[[], bool]) -> Averages | None:
    """The long-run averages of a rule that starts from an empty book; `None` if `stop` ended the work.

    Pushes the distribution of the post-decision book forward until it settles, in O(prod(sizes)) time a step at most.
    Exact when, from r_1 = sizes[0] - 1 on, the rule produces and no longer depends on r_1; else as good as `edge` is
    small. Arguments are as for `optimize`.
    """
    space = _Space(pmfs, sizes)
    first, second, *_, width = space.sizes

    def arrive(after: Array) -> Array:
        for axis, arrivals in enumerate(space.arrivals):
            mass, after = space.blocks(after, axis, space.sizes[axis])
            _spread(*arrivals, mass, after)
        return np.ascontiguousarray(after.reshape(first, -1).T).reshape(second, space.middle, first)

    def act(book: Array) -> tuple[Array, Array, Array, Array]:
        kept, waited = np.zeros((2, space.middle, width, first))
        made = np.zeros((len(space.early), space.middle, width))
        totals = _act(book, space.last, rule.starts, rule.covers, kept, waited, made)
        return kept, waited, made.reshape(-1, *space.sizes[2:]), totals

    def by_book(mass: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(mass, -1, 0)).reshape(space.after)

    def step(after: Array) -> Array:
        kept, waited, made, _ = act(arrive(after))
        following = by_book(kept + waited)
        for cover, mass in enumerate(made, 2):
            following[(0,) * (cover - 1)] += mass.sum(axis=tuple(range(cover - 2)))
        return following

    empty = np.zeros(space.after)
    empty.flat[0] = 1.0
    after, settled = settle(step, empty, _DAMPING, stop)
    if not settled:
        return None
    book = arrive(after)
    kept, _, made, (late, behind, early) = act(book)
    early += sum(np.vdot(mass, periods) for mass, periods in zip(made, space.early))
    # Weighting by r_1 follows the late orders for one more period; those that wait again are not newly late.
    still_late = act(arrive(by_book(act(book * np.arange(first))[1])))[1].sum()
    return Averages(kept.sum() + made.sum(), early, late, behind, late - still_late, book[..., -1].sum())
