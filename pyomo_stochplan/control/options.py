"""The arguments of `simulate`, `evaluate` and `tune`, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class RunOptions:
    """The validated arguments of the verbs. `seed` is always set, so that all parts of a run can share it."""

    paths: int = 1000
    warmup: int = 0
    seed: int = 0
    demand: Any = None
    n_jobs: int = 1
    periods: int | None = None
    traces: bool = False
    confidence: float = 0.95
    long_run: bool = False
    customize: Callable[[Any], object] | None = None
    gap: float | None = None
    time_limit: float | None = None
