"""Reporting all that is wrong with a problem's tables at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.numbers import is_blank, is_dash, is_unlimited, rough_value
from pyomo_stochplan.files.cells.sheet import Cell, Sheet
from pyomo_stochplan.files.problems.names import Names

_MOST = 25
"""So many errors are given in full, and the rest are counted."""


class Faults:
    """Errors that are kept until the work which may find more of them is done."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def collected(self) -> Iterator[None]:
        """Keep an error about the input, and go on after the block."""
        try:
            yield
        except InputError as error:
            if not any(str(error) in message for message in self.messages[:_MOST]):
                self.messages.append(str(error))

    def error(self) -> InputError:
        """One error with a line for each that was kept."""
        more = [f"There are {len(self.messages) - _MOST:,} more."] if len(self.messages) > _MOST else []
        return InputError("\n".join([*self.messages[:_MOST], *more]))

    def raise_any(self) -> None:
        """Raise the errors that were kept, if there are any."""
        if self.messages:
            raise self.error()

    def _add(self, cells: Sheet, where: np.ndarray, reason: str) -> None:
        """Note the cells of a mask that no message has named yet."""
        said = "".join(message for message in self.messages if cells.name in message)
        for position in np.flatnonzero(where)[:_MOST].tolist():
            if cells.place(position) in said:
                where.flat[position] = False
        with self.collected():
            cells.refuse(where, reason)

    def look_at_names(self, cells: Sheet, names: Names) -> None:
        """Note the names that are unknown."""
        self._add(cells, cells.map(names.place, int) < 0, f"is not in the table of {names.kind}s")

    def look_at_figures(self, cells: Sheet, *, required: bool, signed: bool) -> None:
        """Note the cells that are no numbers, or are negative, or are blank where a figure is `required`."""

        def is_bad(cell: Cell) -> bool:
            return math.isnan(rough_value(cell)) and not (is_blank(cell) or is_dash(cell) or is_unlimited(cell))

        self._add(cells, cells.map(is_bad) & ~cells.is_object(), "is not a number")
        self._add(cells, (cells.map(rough_value, float) < 0) & (not signed), "must not be negative")
        self._add(cells, cells.map(is_blank) & required, "has no number")
