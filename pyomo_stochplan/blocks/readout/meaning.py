"""Finding what a window or a single period would lose of the user's model.

Two blocks of one problem, of which the second starts later, must say the same of the periods that they share. Where a
row of the first reads a period before the second's start, the second must have that row too, reading the state that
was handed over: `initial_inventory`, or what `carry` gives.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.var import VarData, VarList
from pyomo.core.expr import identify_mutable_parameters, identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.blocks.base import Build, Term
from pyomo_stochplan.blocks.customizing import Customize, apply_customize
from pyomo_stochplan.blocks.models import model_of_periods
from pyomo_stochplan.blocks.problem_block import ProblemBlockData
from pyomo_stochplan.blocks.readout.linear_terms import user_flows
from pyomo_stochplan.blocks.readout.user_parts import UserParts
from pyomo_stochplan.problems.chain import NetworkProblem, horizon_of, network_of
from pyomo_stochplan.results.plan import ModelNotice, warn_user

_MOST_PERIODS, _MOST_CELLS, _FEWEST_PERIODS, _MOST_STARTS = 60, 4000, 4, 3
"""The size of the blocks that are built to probe a model, and the number of periods at which it is cut."""


class _Read(NamedTuple):
    """A variable, by a name that means the same in every block of the problem. An amount reads its own name too."""

    component: str
    index: Any
    period: int | None


class _Row(NamedTuple):
    """A constraint, charge, carried value or flow.

    `state` is what it reads of the period before the block's first. `terms` are its amount, or its body and bounds.
    """

    name: str
    reads: frozenset[_Read]
    state: frozenset[_Read]
    is_equation: bool
    terms: tuple[Term, ...]

    @property
    def periods(self) -> list[int]:
        return [read.period for read in (*self.reads, *self.state) if read.period is not None]


def _numbers(row: _Row) -> list[float] | None:
    """A row's constants and coefficients; `None` if they may rightly differ between blocks, as a big M does."""
    numbers = []
    for term in (term for term in row.terms if term is not None):
        linear = generate_standard_repn(term, quadratic=False)
        is_switched = len(row.terms) > 1 and any(variable.is_integer() for variable in linear.linear_vars)
        if is_switched or not linear.is_linear() or list(identify_mutable_parameters(term)):
            return None
        numbers += [linear.constant, *sorted(linear.linear_coefs)]
    return numbers


def _says_the_same(row: _Row, other: _Row) -> bool:
    """Whether two rows that read the same variables have the same numbers, as far as that can be told."""
    ours, theirs = _numbers(row), _numbers(other)
    if ours is None or theirs is None or other.state:
        return True
    return len(ours) == len(theirs) and bool(np.allclose(ours, theirs, rtol=SAME, atol=0))


def _limits(block: ProblemBlockData) -> dict[tuple[str, Any], object]:
    """By name and index, the bounds or the fixed value of each variable, and the value of each mutable parameter."""
    limits: dict[tuple[str, Any], object] = {}
    for component in block.component_objects((pyo.Var, pyo.Param)):
        name = component.name.removeprefix("plan.")
        if component.ctype is pyo.Var:
            limits |= {(name, index): v.value if v.fixed else v.bounds for index, v in component.items()}
        elif component.mutable:
            limits |= {(name, index): entry.value for index, entry in component.items()}
    return limits


def _lost_link(name: str) -> ModelNotice:
    return ModelNotice(
        f"{name} of customize reads another period without `carry`. A policy plans a few periods at a time, so it "
        'loses that link, which `solve` keeps. Carry the value, as in before = b.carry("made", {t: ... for t in '
        "b.periods}, initial=0), and read before[t] for the value of t - 1"
    )


class BlockMeaning:
    """What the user's components of one block read.

    Attributes:
        first: The block's first period.
        last: Its last period.
        has_gaps: Whether a constraint or a charge has no entry, as one that reads further back than the block does.
    """

    def __init__(self, block: ProblemBlockData) -> None:
        ledgers = [(site, part.user_ledger) for site, part in block.named_blocks()]
        periods = list(block.periods)
        self.first, self.last = periods[0], periods[-1]
        self._parts, self._names = UserParts(block, periods, block.user_ledger.horizon), dict[int, str]()
        self._openings: dict[int, _Read] = {}
        self._stands_for: dict[_Read, tuple[Term, ...]] = {}
        for site in block.as_sites():
            for item, opening in site.block.initial_inventory.items():
                stock = f"{site.block.name}.stock", item
                self._openings[id(opening)] = _Read(*stock, self.first - 1)
                for t in periods:
                    made = [site.block.production[made, source, t] for _, made, source, _ in site.effects[item]]
                    self._stands_for[_Read(*stock, t)] = (site.block.inventory[item, t], *made)
        amounts: list[tuple[str, Any, int, Term]] = []
        for name, ledger in ledgers:
            for carried in ledger.carried:
                value = f"carry({carried.name!r})", (name, carried.index)
                self._openings[id(carried.opening)] = _Read(*value, self.first - 1)
                self._stands_for |= {_Read(*value, t): (term,) for t, term in zip(periods, carried.values)}
                amounts += [(*value, t, term) for t, term in zip(periods, carried.values)]
            for charge, by_period in ledger.charges.items():
                amounts += [(f"charge({charge!r})", name, t, term) for t, term in by_period.items()]
        for stock, by_period in user_flows(block.as_parts()).items():
            amounts += [(f"the inflow or outflow of {stock[1]!r}", stock, t, term) for t, term in by_period.items()]
        self.rows = [
            self._row(
                f"the constraint {self._name(row.constraint)}",
                row.variables,
                row.constraint.equality,
                row.constraint.to_bounded_expression(),
            )
            for row in self._parts.rows
        ]
        for what, index, t, term in amounts:
            row = self._row(what, _variables(term), is_equation=False, terms=(term,))
            self.rows.append(row._replace(reads=row.reads | {_Read(what, index, t)}))
        entries = [*self._parts.constraints(), *(each for _, ledger in ledgers for each in ledger.charges.values())]
        self.has_gaps = not all(map(len, entries))

    def _name(self, entry: Any) -> str:
        component = entry.parent_component()
        if id(component) not in self._names:
            self._names[id(component)] = component.name.removeprefix("plan.")
        return self._names[id(component)]

    def _read(self, variable: VarData) -> _Read:
        name, period = self._name(variable), self._parts.period_of(variable)
        is_listed = period is None and isinstance(variable.parent_component(), VarList)
        if is_listed and (implied := self._parts.implied_periods.get(id(variable))):
            return _Read(name, None, implied)  # its number in the list depends on where the block begins
        return self._openings.get(id(variable)) or _Read(name, variable.index(), period)

    def _row(self, name: str, variables: Iterable[VarData], is_equation: bool, terms: tuple[Term, ...]) -> _Row:
        reads = {
            self._read(variable): id(variable) in self._openings
            for variable in variables
            if not _is_set(variable, self._openings)
        }
        state = frozenset(read for read, is_state in reads.items() if is_state)
        return _Row(name, frozenset(reads) - state, state, is_equation, terms)

    def links(self) -> Iterator[_Row]:
        """The rows that read several of the block's periods."""
        return (row for row in self.rows if len({read.period for read in row.reads} - {None}) > 1)

    def _explained_by(self, state: Iterable[_Read], before: int) -> set[_Read]:
        """What a later block's state is made of in this block, and what equations tie to that in earlier periods."""
        explained = {
            self._read(v) for read in state for term in self._stands_for.get(read, ()) for v in _variables(term)
        }
        equations = [
            row.reads | row.state for row in self.rows if row.is_equation and max(row.periods, default=0) < before
        ]
        while tied := [reads for reads in equations if reads & explained and not reads <= explained]:
            explained.update(*tied)
        return explained

    def notices_beside(self, later: BlockMeaning, with_ends: bool) -> Iterator[ModelNotice]:
        """What is lost in a block that starts later. `with_ends` adds the rows that move with a block's ends."""
        start, last = later.first, min(self.last, later.last)
        by_reads = defaultdict(list)
        for row in later.rows:
            by_reads[frozenset(read for read in row.reads if (read.period or 0) <= last)].append(row)
        kept = set()
        for row in self.rows:
            if row.periods and start <= max(row.periods) <= last:
                shared = frozenset(read for read in row.reads if read.period is None or read.period >= start)
                kept.add(shared)
                if early := (row.reads | row.state) - shared:
                    if not any(early <= self._explained_by(other.state, start) for other in by_reads[shared]):
                        yield _lost_link(row.name)
                elif with_ends and not any(_says_the_same(row, other) for other in by_reads[shared]):
                    yield _moves_with_the_ends(row.name)
        for row in later.rows if with_ends else ():
            if row.periods and max(row.periods) <= last and not row.state and row.reads not in kept:
                yield _moves_with_the_ends(row.name)

    def notices_of_its_own(self) -> Iterator[ModelNotice]:
        """The variables without a period, which every window would choose anew."""
        periods: dict[tuple[str, Any], set[int | None]] = defaultdict(set)
        for row in self.rows:
            for read in row.reads:
                if read.period is None:
                    periods[read.component, read.index].update(each.period for each in row.reads)
        for name in dict.fromkeys(name for (name, _), found in periods.items() if len(found - {None}) > 1):
            yield ModelNotice(
                f"the variable {name} of customize has no period, so a policy chooses it anew each time that it "
                "decides, where `solve` chooses it once. Fix it at the value that `solve` gives, or give it a period "
                "and `carry` it"
            )

    def notices_of_a_failure(self, start: int) -> list[ModelNotice]:
        """The links that can be to blame if `customize` misses an index in a block that begins with period `start`."""
        names = dict.fromkeys(row.name for row in self.links() if min(row.periods) < start)
        return [_lost_link(" or ".join(names) or "something")]


def _variables(term: Term) -> list[VarData]:
    return list(identify_variables(term, include_fixed=False))


def _is_set(variable: VarData, openings: dict[int, _Read]) -> bool:
    """Whether bounds leave one of the user's variables without a period a single value."""
    return variable.index() is None and id(variable) not in openings and variable.lb == variable.ub is not None


def _moves_with_the_ends(name: str) -> ModelNotice:
    return ModelNotice(
        f"{name} of customize depends on where its block begins or ends. A policy plans a few periods at a time, so it "
        "applies to other periods than in `solve`. Name a period by its number, and `carry` a sum over the periods"
    )


def distinct_notices(notices: Iterable[ModelNotice]) -> list[ModelNotice]:
    """One notice for each component."""
    by_name: dict[str, ModelNotice] = {}
    for notice in notices:
        by_name.setdefault(notice.partition(" of customize")[0], notice)
    return list(by_name.values())


def probe_meaning(
    problem: NetworkProblem, customize: Customize, step: int = 1, with_ends: bool = True
) -> list[ModelNotice]:
    """What a policy that decides every `step` periods would lose, found on a few blocks that are built for this.

    If `customize` fails on a block that starts later, the warning is given at once, since the policy will fail too.
    """
    horizon = horizon_of(problem)
    periods = min(
        horizon, max(min(_MOST_PERIODS, _MOST_CELLS // len(network_of(problem).stocks)), step + _FEWEST_PERIODS)
    )
    if periods <= step:
        return []

    as_built: list[dict[tuple[str, Any], object]] = []
    as_edited: list[dict[tuple[str, Any], object]] = []

    def meaning(start: int, stop: int) -> BlockMeaning:
        model = model_of_periods(problem, start, stop, Build(tangents=1, final=stop == horizon), true_demand=False)
        as_built.append(_limits(model.plan) if with_ends else {})
        apply_customize(customize, model.plan)
        as_edited.append(_limits(model.plan) if with_ends else {})
        return BlockMeaning(model.plan)

    whole = meaning(0, periods)
    first_cuts: dict[str, int] = {}
    for row in whole.links():
        if (cut := -(-max(min(row.periods), 1) // step) * step) < max(row.periods):
            first_cuts[row.name] = min(cut, first_cuts.get(row.name, cut))
    spans = [(cut, periods) for cut in sorted(set(first_cuts.values()))[:_MOST_STARTS]]
    if with_ends:
        spans.append((step, max(periods - 1, step + 1)))
    notices = list(whole.notices_of_its_own())
    for start, stop in dict.fromkeys(spans):
        try:
            with LoggingIntercept(module="pyomo.core", level=logging.CRITICAL):
                notices += whole.notices_beside(meaning(start, stop), with_ends)
        except (KeyError, IndexError):
            for notice in whole.notices_of_a_failure(start + 1):
                warn_user(notice)
            break
    for built, edited in zip(as_built[1:], as_edited[1:]):
        for key, limit in built.items():
            if as_built[0].get(key) == limit and as_edited[0].get(key) != edited.get(key):
                notices.append(_moves_with_the_ends(f"the edit to {key[0]}"))
    return distinct_notices(notices)
