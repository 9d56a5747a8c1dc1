"""Saving problems and policies as TOML, JSON or a workbook, and loading them."""

from __future__ import annotations

import json
import re
import tempfile
import textwrap
import tomllib
import warnings
from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from pyomo_stochplan._checks import choice
from pyomo_stochplan._paths import FilePath, as_path, is_workbook, write_atomically
from pyomo_stochplan.errors import InputError, TooLargeError, UnsupportedError
from pyomo_stochplan.files.cells.decoding import decode, read_bytes
from pyomo_stochplan.files.cells.sheet import Spelling
from pyomo_stochplan.files.cells.workbooks.read import WORKBOOK_SUFFIXES
from pyomo_stochplan.files.problems.schema import (
    DEFAULT_PROBLEM,
    NONE,
    PROBLEMS,
    check_name,
    decode_object,
    encode,
    format_of,
)
from pyomo_stochplan.files.problems.table_files import load_tables
from pyomo_stochplan.problems.calendar import same_calendar
from pyomo_stochplan.problems.planning import PlanningProblem

FORMATS = (1, 2)
_WIDTH = 100
_ANY_SIZE = 1e6
"""A limit in megabytes that no workbook reaches."""
MAX_MEGABYTES = 200
_NUMBER_LIST = re.compile(rf'\[\n((?: +(?:[-+\d.e]+|null|"{NONE}"),?\n)+)( *)\]')
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|#.*' + r"|'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?"
)
"""The strings and comments of TOML."""
_LONG_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){32}")
"""The memory that tomllib takes grows with the square of the number of a key's parts."""


def _is_json(path: Path) -> bool:
    if path.suffix.lower() not in (".toml", ".json"):
        hint = ". For tables in CSV files, name their folder" if path.suffix.lower() == ".csv" else ""
        raise InputError(
            f"the name of a problem's file must end in .toml or .json, or in .xlsx, which {path.name!r} does not{hint}"
        )
    return path.suffix.lower() == ".json"


def _compact(match: re.Match[str]) -> str:
    """A list of numbers on as few lines as fit. Both writers give each number a line of its own."""
    numbers, indent = " ".join(match[1].split()).rstrip(","), match[2]
    if len(numbers) <= _WIDTH - 20:
        return f"[{numbers}]"
    inner = f"{indent}    "
    lines = textwrap.fill(numbers, _WIDTH, initial_indent=inner, subsequent_indent=inner, break_on_hyphens=False)
    return f"[\n{lines}\n{indent}]"


def _not_given_back(problem: PlanningProblem, workbook: Path) -> str | None:
    """The part of a problem that its workbook does not hold, if there is one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = load_tables(workbook, None, Spelling(), _ANY_SIZE).problem
            expected = PlanningProblem.from_tables(**problem.to_tables())
    except InputError as error:
        return f"this problem ({str(error).splitlines()[0]})"
    if not same_calendar(loaded.calendar, problem.calendar):
        return "its calendar"
    pairs = [*zip_longest(expected.items, loaded.items), *zip_longest(expected.sources, loaded.sources)]
    changed = (repr((ours or theirs).name) for ours, theirs in pairs if ours != theirs)
    return next(changed, None if loaded == expected else "its settings")


def _save_workbook(problem: object, file: Path) -> None:
    from pyomo_stochplan.results.excel import write_workbook  # openpyxl is slow to import

    if not isinstance(problem, PlanningProblem):
        raise UnsupportedError(f"a workbook holds a PlanningProblem: save a {type(problem).__name__} as .toml or .json")
    tables = problem.to_tables()
    for title, table in tables.items():
        for column in table.columns[table.dtypes == "object"]:
            for name, value in zip(table.iloc[:, 0], table[column]):
                if not pd.api.types.is_scalar(value):
                    what = name if title == "settings" else f"{column} of {name!r}"
                    raise UnsupportedError(f"a workbook cannot hold the {what}: save the problem as .toml or .json")
    with tempfile.TemporaryDirectory() as folder:
        written = write_workbook(tables, Path(folder) / file.name, plain=True)
        if (difference := _not_given_back(problem, written)) is not None:
            raise UnsupportedError(f"a workbook would not give back {difference}: save the problem as .toml or .json")
        write_atomically(file, written.read_bytes())


def _save_policy(policy: object, file: Path) -> None:
    from pyomo_stochplan.files.policies.kinds import (  # it needs Pyomo, which is slow to load
        check_savable,
        plain_policy,
    )
    from pyomo_stochplan.files.policies.plain import as_json

    check_savable(policy)
    if file.suffix.lower() not in (".json", ".toml"):
        hint = ". For a workbook to read, use the plan's to_excel" if hasattr(policy, "production") else ""
        raise InputError(f"the name of a policy's file must end in .json or .toml, which {file.name!r} does not{hint}")
    table = plain_policy(policy)
    write_atomically(file, (as_json(table) + "\n" if _is_json(file) else tomli_w.dumps(table)).encode())


def save(problem: object, path: FilePath) -> None:
    """Write a problem, a plan or a policy to a file, from which `load` gives the same again.

    The file is replaced in one step: if saving fails, the old one is left as it was.

    Args:
        problem: A problem of any type; or a plan, a rule, a `RollingHorizon` or a `DynamicPolicy`.
        path: The file. Its name ends in `.toml` or `.json`; or in `.xlsx`, for the sheets of a planning problem's
            `to_tables()`.

    Raises:
        UnsupportedError: It holds code: a cost function, a `customize`, or a class of your own. Or the file is a
            workbook, and the problem holds more than cells can.
        OSError: The file cannot be written.
    """
    file = as_path(path)
    if not any(kind.__name__ in PROBLEMS for kind in type(problem).__mro__):
        _save_policy(problem, file)
        return
    if is_workbook(file):
        _save_workbook(problem, file)
        return
    as_json = _is_json(file)
    content = encode(problem, "", None if as_json else NONE)
    table = {"format": format_of(problem)} | content
    text = json.dumps(table, indent=2, ensure_ascii=False, allow_nan=False) + "\n" if as_json else tomli_w.dumps(table)
    write_atomically(file, _NUMBER_LIST.sub(_compact, text).encode())


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {key!r} is given twice in one table")
        table[key] = value
    return table


def _parse(text: str, as_json: bool) -> Any:
    text = re.sub(r"\r\n?", "\n", text)
    if not as_json and _LONG_KEY.search(_TOML_TEXT.sub("x", text)):
        raise TooLargeError("a key has more than 32 dotted parts, which no problem needs")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if as_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"not valid {'JSON' if as_json else 'TOML'}: {error}") from None


def _problem(table: Any) -> Any:
    if isinstance(table, dict) and "policy" in table and "type" not in table:
        from pyomo_stochplan.files.policies.kinds import read_policy  # it needs Pyomo, which is slow to load

        return read_policy(table)
    if not isinstance(table, dict) or "format" not in table:
        for key in table if isinstance(table, dict) else ():
            if re.fullmatch("f[ormat]{3,6}", key.casefold()):
                check_name(key, ["format"], "", "a key")
        raise InputError("a problem's file needs the key `format`, set to 1 or 2, at its top level")
    if (version := table.pop("format")) not in FORMATS or isinstance(version, bool):
        message = f"format is {version!r:.60}, but this release reads format 1 or 2"
        if type(version) is int and version > max(FORMATS):
            message += "; a newer release of pyomo_stochplan may read it"
        raise InputError(message)
    check_name(table.setdefault("type", DEFAULT_PROBLEM), PROBLEMS, "", "a type of problem")
    return decode_object(table, "", None)


def load(
    path: FilePath,
    *,
    max_megabytes: float = MAX_MEGABYTES,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> Any:
    """Read a problem, a plan or a policy from a file. No code is run: a file can name only this library's own data.

    Args:
        path: A `.toml` or `.json` file; or a workbook (`.xlsx`, `.xls`, `.xlsb`, `.ods`) or a folder of CSV files,
            which hold the tables of `PlanningProblem.from_tables` under their names.
        max_megabytes: The size limit of a file.
        encoding: The encoding of CSV files, where it is not clear.
        decimal: The decimal mark in tables, `"."` or `","`, where it is not clear.
        dayfirst: Whether 01/02/2027 in a table is the first of February, where that is not clear.
        columns: What the tables' own headers mean, as in `{"Lagerkosten": "holding_cost", "UoM": None}`. `None` leaves
            a column out. `{"Artikel": "items"}` says which table a sheet or a file holds.

    Raises:
        InputError: The file is not a valid problem or policy. The message gives the place, and the nearest valid key.
        TooLargeError: The file is past the size limit.
        OSError: The file cannot be opened.
    """
    return load_with_notes(path, max_megabytes, encoding, decimal, dayfirst, columns)[0]


def load_with_notes(
    path: FilePath,
    max_megabytes: float = MAX_MEGABYTES,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> tuple[Any, str | None]:
    """What `load` gives, and which tables were read, in words, if the file has tables."""
    file = as_path(path)
    if file.is_dir() or file.suffix.lower() in WORKBOOK_SUFFIXES:
        mark = None if decimal is None else choice(decimal, (".", ","), "decimal")
        return load_tables(file, encoding, Spelling(mark, dayfirst), max_megabytes, columns)
    if not file.suffix:
        file.stat()  # a folder that is not there
    as_json = _is_json(file)
    if (encoding, decimal, dayfirst, columns) != (None, None, None, None):
        raise InputError(
            f"columns, encoding, decimal and dayfirst are for workbooks and CSV files, and not for {file.name}"
        )
    text = decode(read_bytes(file, max_megabytes), file.name, unicode_only=True)
    try:
        return _problem(_parse(text, as_json)), None
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except RecursionError:
        raise InputError(f"{file.name}: its lists or tables are nested too deeply") from None
