"""What `solve` gives for a Markov decision model, and what the policies' tables share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from pyomo_stochplan._checks import Array, is_sequence, known, whole
from pyomo_stochplan._memory import require_memory
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.results.base import Result


class Tabulated(Protocol):
    """A policy that `solve` gives."""

    def _preview(self) -> dict[str, pd.DataFrame]:
        """The tables by which a solution shows the policy, by caption."""


Policy = TypeVar("Policy", bound=Tabulated)
Problem = TypeVar("Problem")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PolicySolution(Result, Generic[Policy]):
    """The optimal policy of a Markov decision model.

    The least cost on the state space within `limits` lies between `bound` and `objective`, and so does the policy's.

    Attributes:
        policy: Maps a state to an action, and has `to_frame()`.
        limits: The largest value of each component of the state that was kept.
        edge_probability: How much probability lies where the state space was cut off.
    """

    policy: Policy
    limits: Mapping[str, int]
    edge_probability: float

    @property
    def states(self) -> int:
        """The number of states within `limits`."""
        return math.prod(limit + 1 for limit in self.limits.values())

    def _lines(self) -> list[str]:
        limits = ", ".join(f"{name} <= {limit}" for name, limit in self.limits.items())
        edge = f"Probability on the edge: {self.edge_probability:.1g}"
        return [*super()._lines(), f"States: {self.states:,} ({limits})", edge]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return self.policy._preview()


def state_grid(ranges: Mapping[str, range], chosen: Mapping[str, Any]) -> dict[str, Array]:
    """The columns of a table of states: every combination of the `chosen` values, and of `ranges` for the rest."""
    axes: dict[str, Sequence[int]] = dict(ranges)
    for name, values in chosen.items():
        known(name, ranges, "to_frame", "column")
        listed = values if is_sequence(values) else [values]
        axes[name] = [whole(value, name, minimum=ranges[name].start) for value in listed]
        if not axes[name]:
            raise InputError(f"to_frame got no values for {name}")
    rows = math.prod(len(axis) for axis in axes.values())
    advice = f"Ask for a part of it, as in to_frame({list(ranges)[-1]}=0)."
    require_memory(24.0 * rows * (len(axes) + 2), f"a table of {rows:,} states", advice)
    columns = np.meshgrid(*(np.asarray(axis, dtype=np.int64) for axis in axes.values()), indexing="ij")
    return {name: column.ravel() for name, column in zip(axes, columns)}


def problem_for(rule: Any, problem: object, *kinds: type[Problem]) -> Problem:
    """The problem that a rule is asked about: the one given, or else its own."""
    chosen = rule.problem if problem is None else problem
    if chosen is None:
        raise InputError(f"{rule!r} needs a problem to work from: pass problem=..., here or when making the rule")
    if not isinstance(chosen, kinds):
        names = " or a ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{type(rule).__name__} applies to a {names}, not to {type(chosen).__name__}")
    return chosen
