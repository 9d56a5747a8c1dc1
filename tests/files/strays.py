"""What people leave in and around a table, and what a reader may do about it."""

import re
import warnings

import pyomo_stochplan as sp
from instances import pick

TEXTS = ["Xyzzy", "checked by Xyzzy", "Xyzzy:", "* Xyzzy 2026", "Total xyzzy", "(xyzzy)"]


def with_stray(rng, text):
    """A table in which a bar ends a line, with a stray row, column or note; and the word that gives it away."""
    rows = [line.split(",") for line in text.split("|")]
    stray, width = pick(rng, *TEXTS), len(rows[0])
    kind = pick(rng, "row", "row with a figure", "column", "column of figures", "note")
    if kind.startswith("row"):
        row = [""] * width
        row[rng.integers(width) if kind == "row" else 0] = stray
        if kind != "row":
            row[rng.integers(1, width)] = str(rng.integers(1, 99))
        place = rng.integers(len(rows) + 1)
        rows[place:place] = [[""] * width] * rng.integers(2) + [row]
    elif kind == "note":
        rows[rng.integers(len(rows))] += [""] * rng.integers(2) + [stray]
    else:
        place = rng.integers(width + 1)
        for number, row in enumerate(rows):
            row.insert(
                place, stray if not number else pick(rng, "x", "y", "") if kind == "column" else str(rng.integers(99))
            )
    return "\n".join(map(",".join, rows)), "xyzzy"


def assert_same_or_named(is_same, stray, text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if is_same():
                return
            said = ""
        except sp.InputError as error:
            said = str(error)
    said += " ".join(str(warning.message) for warning in caught)
    rows = [line.split(",") for line in text.casefold().split("\n")]
    line, column = next((r, c) for r, row in enumerate(rows, 1) for c, cell in enumerate(row, 1) if stray in cell)
    place = rf"column {column}\b" if line == 1 and all(rows[0]) else rf"(line|row) {line}\b"
    assert stray in said.casefold() or re.search(place, said), f"{text}\n{said}"
