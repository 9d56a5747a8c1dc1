"""The table from which every reader works: of a history, of items, of open orders, or of a problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.sheet import Cell, Choice, Sheet, Spelling


@dataclass(frozen=True)
class Table:
    """A row of column names, and the rows of data below it.

    `detect/headers.py` finds one in a sheet, and `frames.py` makes one from a DataFrame.

    Attributes:
        head: The row of names.
        body: The rows of data.
        fields: The column of each field, such as `holding_cost`, once `detect/fields.py` has matched them.
        given: The field that the user says a column's name stands for.
        units: What a row of units says under a column's name.
    """

    head: Sheet
    body: Sheet
    fields: Mapping[str, int] = field(default_factory=dict)
    given: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns."""
        return self.head.texts()

    def named(self, columns: Iterable[int]) -> list[str]:
        """The names of some columns."""
        return [self.names[column] for column in columns]

    def column(self, column: int | str) -> Sheet:
        """The data of one column, given by its place or by its field."""
        return self.body.part(columns=[self.fields[column] if isinstance(column, str) else column])

    def heading(self, column: int | str) -> Sheet:
        """The cell that names a column, given by its place or by its field."""
        return self.head.part(columns=[self.fields[column] if isinstance(column, str) else column])

    def rows(self, rows: Choice) -> Table:
        """The table with only some rows of data."""
        return replace(self, body=self.body.part(rows))

    def without_columns(self, columns: Iterable[int]) -> Table:
        """The table without some columns, and without its fields."""
        kept = sorted(set(range(len(self.names))) - set(columns))
        return replace(self, head=self.head.part(columns=kept), body=self.body.part(columns=kept), fields={})

    def with_column(self, name: str, cells: Sheet) -> Table:
        """The table with a further column at its end. Errors about it give the place that `cells` has."""

        def extended(sheet: Sheet, texts: list[Cell], codes: Array) -> Sheet:
            added = np.where(codes > 0, codes + len(sheet.cells), 0)
            typed = sheet.typed_numbers
            return replace(
                sheet,
                cells=[*sheet.cells, *texts],
                codes=np.hstack([sheet.codes, added]),
                columns=np.append(sheet.columns, cells.columns),
                typed_numbers=None if typed is None else np.append(typed, np.full(len(texts), np.nan)),
            )

        head = extended(self.head, ["", name], np.ones((1, 1), int))
        return replace(self, head=head, body=extended(self.body, cells.cells, cells.codes))

    def with_fields(self, fields: Mapping[str, int]) -> Table:
        """The table with its columns matched to fields."""
        return replace(self, fields=fields)

    def with_spelling(self, spelling: Spelling) -> Table:
        """The table with its numbers and dates read in another way."""
        return replace(self, head=replace(self.head, spelling=spelling), body=replace(self.body, spelling=spelling))

    def with_headings(self) -> Table:
        """The table with errors that give a column's name, and not its number."""
        headings = dict(zip(self.head.columns.tolist(), self.names))
        return replace(self, head=replace(self.head, headings=headings), body=replace(self.body, headings=headings))
