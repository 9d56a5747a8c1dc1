"""Text whose columns are lined up with spaces, as reports and terminals print them."""

from __future__ import annotations

import re
from itertools import pairwise

from pyomo_stochplan.files.cells.dates import is_date
from pyomo_stochplan.files.cells.numbers import is_number
from pyomo_stochplan.files.cells.sheet import Row

_RULER = re.compile(r"[-=_ ]*")
_SAMPLE_LINES = 200
_LONGEST_LINE = 10_000


def _under_each_other(lines: list[str]) -> list[list[str]]:
    """The cells between the gaps, of two spaces or more, that run through all the lines."""
    used = [" "] * max(map(len, lines))
    for line in lines:
        for word in re.finditer(r"\S+", line):
            used[word.start() : word.end()] = "x" * len(word[0])
    edges = [0, *(gap.end() for gap in re.finditer("(?<=x)  +", "".join(used))), len(used)]
    return [[line[start:end].strip() for start, end in pairwise(edges)] for line in lines]


def aligned_rows(text: str, separators: str) -> list[Row] | None:
    """The rows of a text in which spaces, and none of the `separators`, part the cells. `None` for any other text."""
    start = [line.strip() for line in text[: _SAMPLE_LINES * 100].splitlines()[:_SAMPLE_LINES] if line.strip()]
    if len(start) < 2 or any(sign in start[0] for sign in separators + '"'):
        return None
    if "  " not in text and not text.startswith(" "):  # single spaces may as well stand within the cells
        return None
    parted = [word for line in start for word in line.split() if any(sign in word for sign in separators)]
    is_one_cell = [" " not in line or is_number(line) or is_date(line) for line in start[1:]]
    if not all(map(is_number, parted)) or 2 * sum(is_one_cell) >= len(is_one_cell) or "\t" in text:
        return None
    numbered = {number: line for number, line in enumerate(text.splitlines(), 1) if not _RULER.fullmatch(line)}
    lines = list(numbered.values())
    if not lines or max(map(len, lines)) > _LONGEST_LINE:
        return None
    for gap in (" {2,}", " +"):
        rows = [re.split(gap, line.strip()) for line in lines]
        if len({len(row) for row in rows}) == 1 and len(rows[0]) > 1:
            return list(zip(numbered, rows))
    rows = _under_each_other(lines)
    return list(zip(numbered, rows)) if len(rows[0]) > 1 else None
