"""Keeping BLAS on one thread, for loops of many small matrix products."""

from __future__ import annotations

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (scipy brings its own BLAS, which must be loaded to be found)

    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS wakes no threads. On a busy machine, waking them costs ten times the products."""
    return _controller().limit(limits=1, user_api="blas")
