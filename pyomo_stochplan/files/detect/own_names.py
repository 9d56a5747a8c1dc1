"""What the user says that the names of columns and sheets mean: the argument `columns`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect.vocabulary import loosely
from pyomo_stochplan.files.wording import nearest, some


class OwnNames:
    """The user's meanings. A name such as `routes.Price` holds in that table alone.

    Args:
        columns: For each name, a field or a table; or `None`, to leave its column out.
        allowed: The fields that each table may have.
    """

    def __init__(self, columns: object, allowed: Mapping[str, Collection[str]]) -> None:
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must be a dict such as {{'Lagerkosten': 'holding_cost'}}, not {columns!r:.60}")
        self._allowed, self._spelt = allowed, {loosely(name): name for name in columns or {}}
        self._meanings = {loosely(name): value for name, value in (columns or {}).items()}
        self._used: set[str] = set()
        self._seen: list[str] = []
        valid = list(dict.fromkeys(name for title, fields in allowed.items() for name in (*fields, title)))
        for name, value in (columns or {}).items():
            if value is not None and value not in valid:
                hint = nearest(str(value), valid) or f": these are {', '.join(valid)}"
                raise InputError(f"columns: {value!r:.60}, for {name!r:.60}, is not a field or a table{hint}")

    def _key(self, title: str, name: str) -> str | None:
        keys = (key for key in (f"{title}.{loosely(name)}", loosely(name)) if key in self._meanings)
        return next((key for key in keys if self._meanings[key] in (None, *self._allowed[title])), None)

    def names_field(self, title: str, name: str) -> bool:
        """Whether the user has said what a name means in a table."""
        return self._key(title, name) is not None

    def table_called(self, name: str) -> str | None:
        """The table that the user says a sheet or a file holds."""
        if (title := self._meanings.get(loosely(name))) not in self._allowed:
            return None
        self._used.add(loosely(name))
        return title

    def applied(self, title: str, table: Table) -> Table:
        """The table without the columns that are to be left out, and with the meanings of the others."""
        if not self._meanings:
            return table
        self._seen += table.names
        keys = {name: key for name in table.names if (key := self._key(title, name)) is not None}
        self._used.update(keys.values())
        given = {name: self._meanings[key] for name, key in keys.items() if self._meanings[key] is not None}
        left_out = [column for column, name in enumerate(table.names) if name in keys and name not in given]
        return replace(table.without_columns(left_out), given=given)

    def check_all_used(self) -> None:
        """Refuse a name that no table has, or whose table cannot have that field."""
        for key in self._meanings:
            if key not in self._used:
                if any(loosely(name) in (key, key.partition(".")[2]) for name in self._seen):
                    raise InputError(
                        f"columns: no table with a column {self._spelt[key]!r} can have {self._meanings[key]}"
                    )
                hint = nearest(key, self._seen) or f"; the columns are {some(dict.fromkeys(self._seen), 20)}"
                raise InputError(f"columns names {self._spelt[key]!r:.60}, which no table has{hint}")


def option(names: Iterable[str], field: str | None = None) -> str:
    """The value of `columns` that gives some columns a meaning, to paste."""
    return f"columns={dict.fromkeys(names, field)!r}"


def given_fields(table: Table) -> dict[str, int]:
    """The column of each field that the user has given one."""
    found: dict[str, int] = {}
    for column, name in enumerate(table.names):
        if (field := table.given.get(name)) is not None and found.setdefault(field, column) != column:
            table.head.fail(f"the columns {table.named([found[field], column])} both stand for {field}: keep one")
    return found
