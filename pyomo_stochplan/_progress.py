"""Progress bars that show only for long work, and only at a terminal or in a notebook."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress(description: str, total: float | None = None, unit: str = "it") -> Iterator[Callable[[float], object]]:
    """Give a function to call with each amount of work that is done."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda amount: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=description, total=total, unit=unit, unit_scale=True, delay=_DELAY_SECONDS, leave=False) as bar:
        yield bar.update
