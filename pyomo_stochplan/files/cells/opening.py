"""Opening a text file or a workbook as a sheet of cells."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

from pyomo_stochplan._paths import FilePath, as_path
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.aligned import aligned_rows
from pyomo_stochplan.files.cells.decoding import decode, read_bytes
from pyomo_stochplan.files.cells.sheet import Row, Sheet, Spelling, from_rows
from pyomo_stochplan.files.cells.workbooks.read import holds_workbook, read_workbook

_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_NOT_TEXT = {
    b"\x1f\x8b": "compressed: unpack it first",
    b"PAR1": "a Parquet file: read it with pandas",
    b"%PDF": "a PDF document, not a table",
}


def _separator(text: str) -> str:
    """The first separator that splits nearly as many lines as any does. Commas come late, as numbers hold them."""
    lines = list(itertools.islice(io.StringIO(text, newline=""), _SAMPLE_LINES))
    unquoted = re.sub(r'"[^"]*"', "", "".join(lines)).splitlines()
    counts = {separator: sum(separator in line.rstrip(" \t") for line in unquoted) for separator in _SEPARATORS}
    return next((separator for separator, count in counts.items() if count > 0.6 * max(counts.values())), ",")


def _split(text: str, name: str, separator: str, strict: bool) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if "expected after" in str(error) and reader.line_num == line:
            raise
        raise InputError(f"{name}: line {line} has a quote that is not closed, or is not part of a table") from None


def _from_text(text: str, name: str, separator: str | None) -> Sheet:
    text = re.sub(r"(?<![^\r\n])```\w*(?![^\r\n])", "", text) if "```" in text else text
    if declared := re.match(r'\s*"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None and (rows := aligned_rows(text, _SEPARATORS)) is not None:
        return from_rows(name, " ", rows)
    separator = separator or _separator(text)
    try:
        return from_rows(name, separator, _split(text, name, separator, strict=True))
    except csv.Error:  # text after a closing quote, which spreadsheets accept
        return from_rows(name, separator, _split(text, name, separator, strict=False))


def check_kind(data: bytes, name: str) -> None:
    """Refuse a file that is known to be neither text nor a workbook."""
    if kinds := [kind for start, kind in _NOT_TEXT.items() if data.startswith(start)]:
        raise InputError(f"{name} is {kinds[0]}")


def read_sheet(
    path: FilePath,
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
    max_megabytes: float,
    spelling: Spelling,
    *,
    needs_data: bool = True,
) -> Sheet:
    """The cells of a file. Its content says whether it is a workbook; its name does not."""
    if separator is not None and not (isinstance(separator, str) and len(separator) == 1 and separator not in '"\r\n'):
        raise InputError(f"separator must be one character, such as ';', not {separator!r:.60}")
    file = as_path(path)
    data = read_bytes(file, max_megabytes)
    check_kind(data, file.name)
    if holds_workbook(data):
        result = read_workbook(data, file.name, sheet, max_megabytes)
    elif sheet is not None:
        raise InputError(f"{file.name} is not a workbook, so it has no sheet {sheet!r}")
    else:
        result = _from_text(decode(data, file.name, encoding), file.name, separator)
    if needs_data and len(result) < 2:
        result.fail("there are no rows of data" if len(result) else "the file is empty")
    return replace(result, spelling=spelling)
