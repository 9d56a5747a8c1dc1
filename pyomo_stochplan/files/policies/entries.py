"""Reading the tables of a policy's file. Every value is checked for its type, shape and range as it is read."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.policies.plain import ARRAY_TYPES
from pyomo_stochplan.problems.calendar import Calendar, as_calendar, from_plain
from pyomo_stochplan.results.dates import with_dates

T = TypeVar("T")
Shape = Sequence[int | None]
"""The length of each axis, with `None` for any."""
_LARGEST_COUNT = 2**31 - 1


class Entries:
    """A table of a file, and the place in the file at which it stands."""

    def __init__(self, table: object, place: str = "") -> None:
        if not isinstance(table, dict):
            raise InputError(f"{place} must be a table, not {table!r:.60}")
        self.table, self._place = table, place

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def place(self, key: str) -> str:
        """Where a key stands, for messages."""
        return f"{self._place}.{key}" if self._place else key

    def fail(self, key: str, message: str) -> NoReturn:
        raise InputError(f"{self.place(key)} {message}")

    def require(self, holds: object, key: str, message: str) -> None:
        if not holds:
            self.fail(key, message)

    def _value(self, key: str, kinds: tuple[type, ...], in_words: str) -> Any:
        self.require(key in self.table, key, "is missing")
        if type(value := self.table[key]) not in kinds:
            self.fail(key, f"must be {in_words}, not {value!r:.60}")
        return value

    def text(self, key: str, choices: Sequence[str] = ()) -> str:
        value: str = self._value(key, (str,), "text")
        self.require(not choices or value in choices, key, f"must be one of {', '.join(choices)}, not {value!r:.60}")
        return value

    def flag(self, key: str) -> bool:
        return bool(self._value(key, (bool,), "true or false"))

    def count(self, key: str, low: int = 0, high: int = _LARGEST_COUNT) -> int:
        value: int = self._value(key, (int,), "a whole number")
        self.require(low <= value <= high, key, f"must lie between {low} and {high}, not {value}")
        return value

    def _number(self, key: str, value: Any) -> float:
        if not (type(value) is float or (type(value) is int and abs(value) < 2**63) or value in ("inf", "-inf", "nan")):
            self.fail(key, f"has {value!r:.60} in place of a number")
        return float(value)

    def number(self, key: str) -> float:
        return self._number(key, self._value(key, (int, float, str), "a number"))

    def values(self, key: str) -> list[Any]:
        return list(self._value(key, (list,), "a list"))

    def numbers(self, key: str) -> list[float]:
        return [self._number(key, value) for value in self.values(key)]

    def texts(self, key: str) -> list[str]:
        self.require(all(isinstance(value, str) for value in self.values(key)), key, "must be a list of names")
        return self.values(key)

    def _label(self, key: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(self._label(key, part) for part in value)
        if value != {} and not isinstance(value, str | int | float):
            self.fail(key, f"has {value!r:.60} in place of a name")
        return None if value == {} else value

    def label(self, key: str) -> Any:
        self.require(key in self.table, key, "is missing")
        return self._label(key, self.table[key])

    def keys(self, key: str, length: int) -> list[Any]:
        """A list of tuples of so many names, such as sites and items."""
        found = [self._label(key, value) for value in self.values(key)]
        fit = all(isinstance(names, tuple) and [*map(type, names)] == [str] * length for names in found)
        self.require(fit, key, f"must have {length} names in each entry")
        return found

    def part(self, key: str) -> Entries:
        return Entries(self._value(key, (dict,), "a table"), self.place(key))

    def parts(self, key: str, count: int | None = None) -> list[Entries]:
        tables = self.values(key)
        self.require(count in (None, len(tables)), key, f"must have {count} entries, not {len(tables)}")
        return [Entries(table, f"{self.place(key)}[{position}]") for position, table in enumerate(tables, 1)]

    def optional(self, key: str, read: Callable[[str], T]) -> T | None:
        """What one of these methods reads, or `None` if the key is left out."""
        return read(key) if key in self.table else None

    def calendar(self, periods: int | None) -> Calendar | None:
        """The dates under the key `calendar`, if there are any."""
        try:
            return as_calendar(from_plain(self.table.get("calendar")), periods)
        except (TypeError, ValueError, OverflowError) as error:
            self.fail("calendar", f"is not valid: {error}")

    def stored_array(self, kind: str, shape: Shape | None = None) -> Array:
        """This table as an array of its own, in the machine's byte order."""
        self.text("type", [kind])
        sizes = self.values("shape")
        self.require(all(type(n) is int and 0 <= n <= _LARGEST_COUNT for n in sizes), "shape", "must be whole numbers")
        if shape is not None and (len(sizes) != len(shape) or any(n not in (None, m) for n, m in zip(shape, sizes))):
            self.fail("shape", f"must be [{', '.join('any' if n is None else str(n) for n in shape)}], not {sizes}")
        text = self.text("base64")
        try:
            values = np.frombuffer(base64.b64decode(text, validate=True), ARRAY_TYPES[kind]).reshape(sizes)
        except ValueError:
            self.fail("base64", f"does not hold the {math.prod(sizes):,} values of its shape")
        return values.astype({"real": np.float64, "integer": np.int64, "flag": np.bool_}[kind], order="C")

    def reals(self, key: str, shape: Shape, *, infinite: bool = False) -> Array:
        values = self.part(key).stored_array("real", shape)
        valid = ~np.isnan(values) if infinite else np.isfinite(values)
        self.require(valid.all(), key, "has a value that is not a finite number")
        return values

    def integers(self, key: str, shape: Shape, low: int, stop: int) -> Array:
        """An array whose values are at least `low`, and less than `stop`."""
        values = self.part(key).stored_array("integer", shape)
        self.require(((values >= low) & (values < stop)).all(), key, f"has a value outside {low} to {stop - 1}")
        return values

    def flags(self, key: str, shape: Shape) -> Array:
        return self.part(key).stored_array("flag", shape)

    def matrix(self, key: str, shape: tuple[int, int]) -> sparse.csr_array:
        part = self.part(key)
        values = part.reals("values", [None])
        rows, columns = (part.integers(name, values.shape, 0, n) for name, n in zip(("rows", "columns"), shape))
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def _column(self) -> pd.Series:
        kind = self.text("type", ["real", "integer", "text", "label"])
        if kind == "real":
            return pd.Series(self.numbers("values"), dtype=float)
        if kind == "text":
            return pd.Series(self.texts("values"), dtype=str)
        values = self.values("values")
        if kind == "label":
            return pd.Series([self._label("values", value) for value in values], dtype=object)
        self.require(all(type(n) is int and abs(n) <= _LARGEST_COUNT for n in values), "values", "must be whole")
        return pd.Series(values, dtype=int)

    def frame(self, key: str, names: Sequence[str], figures: Sequence[str], calendar: Calendar | None) -> pd.DataFrame:
        """A table that has at least some columns of names and some of figures."""
        parts = self.parts(key)
        columns = {part.text("name"): part._column() for part in parts if part.text("type") != "date"}
        self.require(len({len(column) for column in columns.values()}) < 2, key, "has columns of different lengths")
        for name in (*names, *figures):
            self.require(name in columns, key, f"has no column {name!r}")
        table = pd.DataFrame(columns)
        for name in figures if len(table) else ():
            kinds = "i" if name in ("period", "arrival") else "if"
            self.require(table[name].dtype.kind in kinds, key, f"must have numbers in its column {name!r}")
        if "period" in table and len(table):
            self.require(table["period"].dtype.kind == "i" and table["period"].min() >= 1, key, "has a wrong period")
        return with_dates(table, calendar) if len(columns) < len(parts) else table
