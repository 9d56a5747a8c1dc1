"""What all results share: how they print, and what `solve` says about its answer."""

from __future__ import annotations

import html
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from pyomo_stochplan._tolerances import SAME, SMALLEST_OBJECTIVE, SUM_ERROR
from pyomo_stochplan.results.dates import calendar_shown, headed_by_dates
from pyomo_stochplan.results.exports import Tables, named_tables

_SHOWN_ROWS = 24


def figure(value: float) -> str:
    """A number for people to read."""
    return f"{value:,.2f}".removesuffix(".00") if abs(value) >= 100 else f"{value + 0.0:.5g}"


class Printable:
    """Prints as a few lines and tables, in a terminal and in a notebook."""

    def _lines(self) -> list[str]:
        """A title, and the headline facts."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables to show, by caption."""
        return {}

    def _first_sheets(self) -> Tables:
        """What a planner reads first in the workbook: quantities with the items down the side and periods across."""
        return {}

    def to_excel(self, path: str | os.PathLike[str]) -> Path:
        """Write a workbook with a sheet for each table. A plan's first sheet has the items by periods.

        Args:
            path: The file, ending in `.xlsx`. An existing file is replaced in one step.
        """
        from pyomo_stochplan.results.excel import write_workbook  # openpyxl is slow to import

        return write_workbook(sheets_of(self), path)

    def __repr__(self) -> str:
        parts = ["\n".join(self._lines())]
        for caption, table in tables_of(self).items():
            shown = table.to_string(max_rows=_SHOWN_ROWS, max_cols=14, float_format=figure) if len(table) else "none"
            parts.append(f"{caption}\n{shown}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        title, *facts = map(html.escape, self._lines())
        parts = [f"<p><strong>{title}</strong>{''.join(f'<br>{fact}' for fact in facts)}</p>"]
        for caption, table in tables_of(self).items():
            shown = table.to_html(max_rows=_SHOWN_ROWS, max_cols=26, float_format=figure, border=0)
            parts.append(f"<p><em>{html.escape(caption)}</em></p>{shown}")
        return f"<div>{''.join(parts)}</div>"


def constant_of(result: Result) -> float:
    """The part of a result's objective that no decision changes."""
    return result._constant


def lines_of(result: Printable) -> list[str]:
    """The title and the headline facts that a result prints."""
    return result._lines()


def tables_of(result: Printable) -> dict[str, pd.DataFrame]:
    """The tables that a result prints, by caption."""
    calendar = calendar_shown(result)
    return {caption: headed_by_dates(table, calendar) for caption, table in result._tables().items()}


def sheets_of(result: Printable) -> Tables:
    """The sheets of a result's workbook, in their order."""
    lines = [line.strip() for line in lines_of(result)]
    return result._first_sheets() | {"headlines": pd.DataFrame({"headlines": lines})} | named_tables(result)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Printable):
    """What `solve` found.

    Attributes:
        status: `"optimal"` when that is proved to within the gap that was asked for, else `"feasible"`.
        objective: The objective's value.
        bound: A proved bound on the optimal objective; NaN when none is known.
        method: `"milp"` for the Pyomo formulation (LP included), `"dp"` for a specialised algorithm, or
            `"decomposition"` for items that were planned one by one, at prices for what they share.
        reason: Why that method was taken.
    """

    status: Literal["optimal", "feasible"]
    objective: float
    bound: float
    method: Literal["milp", "dp", "decomposition"]
    reason: str = ""
    _constant: float = 0.0
    """The part of the objective that no decision changes."""

    @property
    def gap(self) -> float:
        """The distance between objective and bound, relative to the objective without its constant terms."""
        distance = abs(self.objective - self.bound)
        if distance == 0 or (distance <= SUM_ERROR and self.status == "optimal"):
            return 0.0
        return distance / (abs(self.objective - self._constant) or SMALLEST_OBJECTIVE)

    def _lines(self) -> list[str]:
        gap = f", gap {self.gap:.2g}" if self.gap > SAME else ""
        lines = [
            f"{type(self).__name__}: {self.status}, objective {figure(self.objective)}{gap}",
            f"Method: {self.method}" + (f" ({self.reason})" if self.reason else ""),
        ]
        if type(self) is Result:
            lines.append("The values are in the model. A block's solution() gives its plan.")
        return lines
