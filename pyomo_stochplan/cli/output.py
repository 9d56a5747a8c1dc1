"""Printing a result, and writing its tables."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import pyomo_stochplan as sp
from pyomo_stochplan._paths import is_workbook, write_atomically
from pyomo_stochplan.cli.messages import printable
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.problems.calendar import labels_of
from pyomo_stochplan.results.base import Printable, sheets_of
from pyomo_stochplan.results.exports import Tables, flat, named_tables

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
"""How text begins that a spreadsheet would evaluate; the last four signs are the full-width forms."""


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def to_csv(table: pd.DataFrame | pd.Series) -> bytes:
    """A table in which no name can be taken for a formula. Beyond ASCII it has the byte-order mark that Excel needs."""
    table = flat(table)
    if "date" in table and isinstance(table["date"].dtype, pd.PeriodDtype):
        codes, dates = pd.factorize(table["date"])
        table["date"] = np.array(labels_of(dates), dtype=object)[codes]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        if any(_as_text(cell) is not cell for cell in set(table[name].tolist())):
            table[name] = table[name].map(_as_text)
    for name in table.select_dtypes(
        include="float"
    ):  # each distinct figure is written once, and a missing one is blank
        codes, figures = pd.factorize(table[name])
        table[name] = np.array([*(f"{figure:.15g}" for figure in figures.tolist()), ""], dtype=object)[codes]
    text = table.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def tables_of(result: Printable) -> Tables:
    """The tables that a command writes for a result."""
    return named_tables(result)


def keep_inputs(targets: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse to write over a file that the command reads."""
    sources = [path for path in inputs if path is not None]
    existing = [target for target in targets if target is not None and target.exists()]
    if clashes := [target for target in existing if any(map(target.samefile, sources))]:
        raise InputError(f"{clashes[0]} is an input, and would be overwritten: write somewhere else")


def deliver(
    result: Any,
    tables: Mapping[str, pd.DataFrame | pd.Series],
    out: Path | None,
    report: Path | None,
    inputs: Sequence[Path | None],
    heading: str = "",
) -> None:
    """Write the tables and the report, and then print the result. `out` is a folder, or else a workbook."""
    workbook = out if out is not None and is_workbook(out) else None
    files = {} if out is None or workbook else {out / f"{name}.csv": table for name, table in tables.items()}
    keep_inputs([*files, workbook, report], inputs)
    if workbook is not None:
        from pyomo_stochplan.results.excel import write_workbook  # openpyxl is slow to import

        workbook.parent.mkdir(parents=True, exist_ok=True)
        write_workbook(sheets_of(result) | dict(tables), workbook)
    for path, table in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, to_csv(table))
    if report is not None:
        report.parent.mkdir(parents=True, exist_ok=True)
        sp.report(result, report)
    click.echo(printable(f"{heading}{result!r}"))
    if written := [str(path) for path in (*files, workbook, report) if path is not None]:
        click.echo(f"\nWrote {', '.join(written)}")
