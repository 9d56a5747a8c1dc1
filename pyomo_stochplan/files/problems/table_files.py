"""A planning problem from a workbook, or from a folder of CSV files."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.decoding import read_bytes
from pyomo_stochplan.files.cells.frames import table_of_frame
from pyomo_stochplan.files.cells.opening import check_kind, read_sheet
from pyomo_stochplan.files.cells.sheet import Sheet, Spelling
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.cells.workbooks.read import WORKBOOK_SUFFIXES, read_sheets
from pyomo_stochplan.files.detect.own_names import OwnNames, option
from pyomo_stochplan.files.detect.vocabulary import squeezed
from pyomo_stochplan.files.problems.from_tables import own_names, read_problem
from pyomo_stochplan.files.problems.table_columns import is_note
from pyomo_stochplan.files.problems.table_rows import find_in_sheet, quoted
from pyomo_stochplan.files.wording import amount, counted, nearest, some, warn
from pyomo_stochplan.problems.calendar import labels_of
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.tables import TABLES

_TABLE_FILES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_TITLES = {name: title for title in TABLES for name in (title, title.removesuffix("s"), f"{title}s")} | {
    "capacities": "capacity",
    "bom": "components",
    "billofmaterials": "components",
    "openorders": "receipts",
}


def _titles(names: list[str], place: str, kind: str, own: OwnNames) -> dict[str, str]:
    """The sheet or file that holds each table. A near miss is an error, and any other gets a warning."""
    found: dict[str, str] = {}
    others = []
    for name in names:
        stem = Path(name).stem if kind == "file" else name
        if (title := _TITLES.get(squeezed(stem)) or own.table_called(stem)) is not None and not name.startswith("#"):
            if found.setdefault(title, name) != name:
                raise InputError(f"{place} has the {kind}s {found[title]!r} and {name!r}: keep one for the {title}")
        elif not is_note(stem):
            others.append((name, squeezed(stem)))
    lacking = [title for title in TABLES if title not in found]
    for name, spelt in others:
        within = [title for title in lacking if title.removesuffix("s") in spelt]
        if hint := nearest(spelt, lacking, 0.7) or nearest(spelt, within, 0):
            raise InputError(
                f"{place}: the {kind} {name!r} is not a table{hint} If it is a note, start its name with #"
            )
    if "items" not in found:
        raise InputError(
            f"{place} needs {kind}s named items, sources and demand, but has {some(names, 8) or 'none'}. "
            f"Say what yours are, as in {option([Path(name).stem for name in names][:1] or ['Artikel'], 'items')}. "
            "`stochplan demo` writes an example"
        )
    if others:
        warn(f"{place}: left out {some((name for name, _ in others), 8)}; the tables are {', '.join(TABLES)}")
    return found


def table_files(folder: Path) -> list[Path]:
    """The files of a folder that may hold a table."""
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _TABLE_FILES and file.is_file()]
    return [file for file in files if not file.name.startswith((".", "~$"))]


def _sheets(
    path: Path, encoding: str | None, spelling: Spelling, max_megabytes: float, own: OwnNames
) -> dict[str, Sheet]:
    if path.is_dir():
        names = _titles([file.name for file in table_files(path)], f"the folder {path}", "file", own)
        return {
            title: read_sheet(path / name, None, encoding, None, max_megabytes, spelling, needs_data=False)
            for title, name in names.items()
        }
    data = read_bytes(path, max_megabytes)
    check_kind(data, path.name)
    sheets = read_sheets(data, path.name, None, max_megabytes, hidden=True)
    filled = [name for name, sheet in sheets.items() if len(sheet)]
    return {
        title: replace(sheets[name], spelling=spelling)
        for title, name in _titles(filled, path.name, "sheet", own).items()
    }


class NotedProblem(NamedTuple):
    """A problem, and what was read of its tables, in words."""

    problem: PlanningProblem
    tables: str


def _not_used(title: str, sheet: Sheet, table: Table) -> list[str]:
    """What a sheet has for people to read, which gets no warning: titles, and columns of notes."""
    titles = sheet.part(sheet.lines < table.head.lines[0])
    notes = [name for name in table.names if is_note(name)]
    return [f"{what} of {title}" for what in (quoted(titles), some(notes, 12)) if what]


def load_tables(
    path: Path, encoding: str | None, spelling: Spelling, max_megabytes: float, columns: object = None
) -> NotedProblem:
    """The problem of a workbook or a folder."""
    own = own_names(columns)
    sheets = _sheets(path, encoding, spelling, max_megabytes, own)
    for sheet in sheets.values():
        if not len(sheet):
            sheet.fail("the file is empty")
    raw = {title: find_in_sheet(title, sheet, own) for title, sheet in sheets.items()}
    problem, rows = read_problem(PlanningProblem, {"sources": table_of_frame({"source": []}, "sources")} | raw, own)
    read = ", ".join(f"{title} ({counted(count, 'row')})" for title, count in rows.items() if title in raw)
    unused = [what for title in raw for what in _not_used(title, sheets[title], raw[title])]
    return NotedProblem(problem, f"{read}. Not used: {'; '.join(unused)}" if unused else read)


def described(problem: PlanningProblem) -> str:
    """A problem's size, periods and total demand, by which a user can tell whether its tables were read as meant."""
    dates = [] if problem.calendar is None else labels_of(problem.calendar)
    span = f" from {dates[0]} to {dates[-1]}" if dates else ""
    total = sum(float(item.demand.expected(problem.periods).sum()) for item in problem.items)
    return (
        f"It has {counted(len(problem.items), 'item')}, {counted(len(problem.sources), 'source')}, "
        f"{counted(problem.periods, 'period')}{span}, and a total demand of {amount(total)}."
    )
