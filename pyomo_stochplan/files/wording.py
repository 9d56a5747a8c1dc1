"""Warnings, and the phrases that the readers' messages share."""

from __future__ import annotations

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable

from pyomo_stochplan._checks import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 line" and "2,400 lines"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def amount(value: float) -> str:
    """A quantity for a message, with at most two decimals."""
    return f"{value:,.2f}".rstrip("0").rstrip(".")


def some(names: Iterable[object], most: int = 3) -> str:
    """The first few of some names, and how many more there are."""
    listed = list(names)
    shown = ", ".join(f"{name!r:.80}" for name in listed[:most])
    return f"{shown} and {len(listed) - most:,} more" if len(listed) > most else shown


def nearest(name: str, names: list[str], cutoff: float = 0.6) -> str:
    """The end of a message that offers the nearest of some names; empty if none is near."""
    folded = {other.casefold(): other for other in names}
    found = difflib.get_close_matches(name.casefold(), folded, 1, cutoff)
    return f"; did you mean {folded[found[0]]!r}?" if found else ""


def some_lines(lines: Array) -> str:
    """The first few of some lines of a file, as in "lines 3, 8, 9 and 20 more"."""
    shown = ", ".join(map(str, lines[:5]))
    if len(lines) == 1:
        return f"line {shown}"
    return f"lines {shown} and {len(lines) - 5:,} more" if len(lines) > 5 else f"lines {shown}"
