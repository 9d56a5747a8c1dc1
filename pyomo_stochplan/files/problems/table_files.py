"""A planning problem from a workbook, or from a folder of CSV files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.decoding import read_bytes
from pyomo_stochplan.files.cells.frames import table_of_frame
from pyomo_stochplan.files.cells.opening import check_kind, read_sheet
from pyomo_stochplan.files.cells.sheet import Sheet, Spelling
from pyomo_stochplan.files.cells.workbooks.read import WORKBOOK_SUFFIXES, read_sheets
from pyomo_stochplan.files.detect.vocabulary import squeezed
from pyomo_stochplan.files.problems.from_tables import read_problem
from pyomo_stochplan.files.problems.table_columns import find_in_sheet, is_note
from pyomo_stochplan.files.wording import nearest, some, warn
from pyomo_stochplan.problems.planning import PlanningProblem
from pyomo_stochplan.problems.tables import TABLES

_TABLE_FILES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_TITLES = {name: title for title in TABLES for name in (title, title.removesuffix("s"), f"{title}s")} | {
    "capacities": "capacity",
    "bom": "components",
    "billofmaterials": "components",
    "openorders": "receipts",
}


def _titles(names: Iterable[str], place: str, kind: str) -> dict[str, str]:
    """The sheet or file that holds each table. A near miss is an error, and any other gets a warning."""
    found: dict[str, str] = {}
    others = []
    for name in names:
        stem = Path(name).stem if kind == "file" else name
        if (title := _TITLES.get(squeezed(stem))) is not None and not name.startswith("#"):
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
            "`stochplan demo` writes an example"
        )
    if others:
        warn(f"{place}: left out {some((name for name, _ in others), 8)}; the tables are {', '.join(TABLES)}")
    return found


def table_files(folder: Path) -> list[Path]:
    """The files of a folder that may hold a table."""
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _TABLE_FILES and file.is_file()]
    return [file for file in files if not file.name.startswith((".", "~$"))]


def _sheets(path: Path, encoding: str | None, spelling: Spelling, max_megabytes: float) -> dict[str, Sheet]:
    if path.is_dir():
        names = _titles([file.name for file in table_files(path)], f"the folder {path}", "file")
        return {
            title: read_sheet(path / name, None, encoding, None, max_megabytes, spelling, needs_data=False)
            for title, name in names.items()
        }
    data = read_bytes(path, max_megabytes)
    check_kind(data, path.name)
    sheets = read_sheets(data, path.name, None, max_megabytes, hidden=True)
    filled = [name for name, sheet in sheets.items() if len(sheet)]
    return {
        title: replace(sheets[name], spelling=spelling) for title, name in _titles(filled, path.name, "sheet").items()
    }


def load_tables(path: Path, encoding: str | None, spelling: Spelling, max_megabytes: float) -> PlanningProblem:
    """The problem of a workbook or a folder."""
    sheets = _sheets(path, encoding, spelling, max_megabytes)
    for sheet in sheets.values():
        if not len(sheet):
            sheet.fail("the file is empty")
    raw = {title: find_in_sheet(title, sheet) for title, sheet in sheets.items()}
    return read_problem(PlanningProblem, {"sources": table_of_frame({"source": []}, "sources")} | raw)
