"""What each column of a problem's table is. One that is not used is named."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from pyomo_stochplan.errors import InputError
from pyomo_stochplan.files.cells.dates import date_cells
from pyomo_stochplan.files.cells.numbers import is_number, rough_value
from pyomo_stochplan.files.cells.sheet import TOP, Sheet
from pyomo_stochplan.files.cells.table import Table
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.calendar_columns import UnclearPeriod, given_period, period_candidates
from pyomo_stochplan.files.detect.date_parts import holds_years, period_labels
from pyomo_stochplan.files.detect.fields import as_field_name, is_called, match_fields
from pyomo_stochplan.files.detect.own_names import given_fields, option
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.total_rows import totals_among
from pyomo_stochplan.files.detect.vocabulary import is_total, loosely, meaning, squeezed, without_unit, words
from pyomo_stochplan.files.problems.faults import Faults
from pyomo_stochplan.files.problems.horizon import is_period_label
from pyomo_stochplan.files.wording import nearest, some, warn
from pyomo_stochplan.problems.items import Item, Source
from pyomo_stochplan.problems.tables import columns_of

WHEN = ("period", "date")
_KEYS = {
    "items": ("item",),
    "sources": ("source",),
    "demand": ("item", "period", "mean"),
    "routes": ("item", "source"),
    "capacity": ("source", "period"),
    "components": ("item", "component", "quantity"),
    "receipts": ("item", "period", "quantity"),
    "settings": ("setting", "value"),
}
"""The columns that each table must have."""
TERMS = tuple(name for name, column in columns_of(Source).items() if column.by_item)
"""The fields of a source that may differ by item."""
_OF_NAMES = re.compile(r"[ _]*(?:name|code|id)$", re.IGNORECASE)


def columns_for(title: str) -> list[str]:
    """All the columns that a table may have."""
    of_item, of_source = columns_of(Item), columns_of(Source)
    by_period = [name for name, column in of_item.items() if column.by_period and name != "demand"]
    further = {
        "items": [*of_item, *WHEN],
        "sources": [*of_source, *WHEN],
        "demand": ["sd", "distribution", *by_period, *WHEN],
        "routes": [*(name for name, column in of_source.items() if column.by_item), *WHEN],
        "capacity": [*(name for name, column in of_source.items() if column.by_period), *WHEN],
        "receipts": [*WHEN],
    }
    return list(dict.fromkeys([*_KEYS[title], *further.get(title, [])]))


def is_note(name: str) -> bool:
    """Whether a column or a sheet is there for people to read."""
    describes = meaning(name).only("remark", "name", "item") and meaning(name).has("remark", "name")
    return name.startswith("#") or describes or squeezed(name) == "readme"


def period_column(table: Table) -> Sheet | None:
    """The column that gives each row's period."""
    return next((table.column(field) for field in reversed(WHEN) if field in table.fields), None)


def allowed_in(title: str) -> list[str]:
    """The fields that a table's columns may stand for. The items may come with the terms of their suppliers."""
    return [*columns_for(title), *(["source", *TERMS] if title == "items" else [])]


def names_field(title: str, name: str) -> bool:
    """Whether a name is that of one of a table's own fields."""
    return any(is_called(field, name) for field in columns_for(title))


def with_period_joined(title: str, table: Table, among: Iterable[int]) -> Table:
    """The table with one column for the period, where some columns have its year and its month or week apart."""
    if "period" not in columns_for(title) or not len(table.body):
        return table
    among = [c for c in among if not table.names[c].startswith("#")]
    said = [column for column in among if table.given.get(table.names[column]) in WHEN]
    others = [c for c in among if table.names[c] not in table.given]
    others = [c for c in others if is_called("period", table.names[c]) or not names_field(title, table.names[c])]
    if len({table.given[name] for name in table.named(said)}) < len(said):
        parts = given_period(table, said)
    elif len(others) < 2 or said or date_cells(table.body.part(TOP)).any():
        return table
    else:
        view = table.without_columns(set(range(len(table.names))) - set(others))
        try:
            parts = next(iter(period_candidates(view, joins_any_year=True)), [])
        except UnclearPeriod as error:
            if not any(holds_years(view, column) for column in error.columns):
                return table
            raise InputError(f"{error}, or confirm it with {option(view.named(error.columns), 'period')}") from None
        parts = [others[column] for column in parts]
    if len(parts) < 2:
        return table
    name = " + ".join(table.named(parts))
    joined = table.with_column(name, period_labels(table, parts)).without_columns(parts)
    return replace(joined, given={**table.given, name: "period"})


def _called(title: str, table: Table, field: str, free: list[int]) -> list[int]:
    """The columns that may stand for a field which no name plainly does, by the rules for histories."""
    names = table.names
    if field == "item":
        parents = [c for c in free if title == "components" and {"parent", "assembly"} & {*words(names[c])}]
        return parents or roles.item_columns(names, free)[:1]
    if field == "source":
        return [c for c in free if squeezed(names[c]) == "name" or is_called("source", _OF_NAMES.sub("", names[c]))][:1]
    if field == "min_inventory":
        return [column for column in free if squeezed(without_unit(names[column])) == "safetystock"]
    evidence = roles.for_period if field == "period" else roles.for_quantity
    return roles.strongest({column: evidence(names[column]) for column in free}, Evidence.GOOD)


def find_fields(title: str, table: Table, among: Iterable[int]) -> dict[str, int]:
    """Those of some columns that are known by their names, by their fields."""
    places = [column for column in among if not table.names[column].startswith("#")]
    found = given_fields(table)
    wanted = [field for field in allowed_in(title) if field not in found and (title, field) != ("items", "source")]
    try:
        found |= match_fields(table, wanted, [column for column in places if column not in found.values()])
    except InputError as error:
        raise InputError(f"{error}, or leave them out as in {option(_rivals(table, wanted, places)[1:])}") from None
    lacking = {"items": ["item", "min_inventory"], "demand": ["item", "period", "mean"], "settings": []}
    for field in lacking.get(title, [key for key in _KEYS[title] if key in ("item", "source")]):
        is_listed = field not in ("period", "mean") or "item" in found
        if field not in found and is_listed and not (field == "period" and "date" in found):
            candidates = _called(title, table, field, [column for column in places if column not in found.values()])
            if len(candidates) == 1 and (field != "mean" or {*WHEN} & {*found}):
                found[field] = candidates[0]
    return found


def _rivals(table: Table, fields: list[str], among: list[int]) -> list[str]:
    """The names of the first few columns that stand for the same field."""
    groups = ([name for name in table.named(among) if is_called(field, name)] for field in fields)
    return next((names for names in groups if len(names) > 1), [])


def _home_of(name: str, title: str) -> str:
    """Advice on a column that belongs in another table; empty if it belongs in none."""
    if title in ("sources", "capacity") and squeezed(name) in ("item", "items"):
        return "; it belongs in the table 'routes'"
    for other in _KEYS:
        if other != title and any(is_called(column, name) for column in columns_for(other)[1:]):
            return f"; it belongs in the table {other!r}"
    return ""


def _why_not_left_out(title: str, table: Table, column: int, has_numbers: bool) -> str:
    """Advice on an unknown column that most likely should count; empty for any other."""
    name = table.names[column]
    lacking = [field for field in columns_for(title) if field not in table.fields]
    is_terms = title in ("sources", "routes", "capacity") and has_numbers
    if is_terms and (starts := [field for field in lacking if as_field_name(name).startswith(f"{field}_")]):
        return f"; did you mean {starts[-1]!r}? Then pass {option([name], starts[-1])}"
    if near := difflib.get_close_matches(as_field_name(name), lacking, 1, 0.7 if has_numbers else 0.85):
        is_misspelt = difflib.SequenceMatcher(None, as_field_name(name), near[0]).ratio() >= 0.85
        if is_misspelt or not meaning(name).plain:
            return f"; did you mean {near[0]!r}? Then pass {option([name], near[0])}"
    if (
        title in ("sources", "routes")
        and "unit_cost" in lacking
        and has_numbers
        and meaning(name).has("price", "money")
    ):
        return f". If it is what a unit costs, pass {option([name], 'unit_cost')}"
    if title in ("receipts", "components", "settings") or not (has_numbers or squeezed(name) in ("item", "items")):
        return ""
    if is_period_label(name):
        return "; figures by period belong in the table 'capacity', or in rows with a period"
    return _home_of(name, title)


def account_for_columns(title: str, table: Table, unused: Iterable[int]) -> None:
    """Name the columns that are left out. One that most likely should count is an error."""
    names, faults = [], Faults()
    for column in unused:
        name, cells = table.names[column], table.column(column)
        numbers = cells.map(is_number)
        if is_note(name) or not (name or cells.codes.any()):
            continue
        with faults.collected():
            if not name and column == 0 and (numbers.all() or cells.row_labels is not None):
                continue  # the index of a DataFrame
            if not name:
                cells.refuse(numbers, "has no column name above it")
                warn(f"{cells.name}: left out {cells.at(cells.codes != 0)} and its column, which has no name")
            elif advice := _why_not_left_out(title, table, column, bool(numbers.any())):
                table.heading(column).refuse(
                    True, f"is not a column of {title}{advice}. To leave it out, pass {option([name])}"
                )
            else:
                names.append(name)
    faults.raise_any()
    if names:
        warn(
            f"{table.head.name}: left out the column{'s' * (len(names) > 1)} {some(names, 20)}. Confirm that with "
            f"{option(names[:20])}, or give a field: {', '.join(columns_for(title))}"
        )


def unused_columns(table: Table) -> list[int]:
    """The columns that are no fields."""
    return [column for column in range(len(table.names)) if column not in table.fields.values()]


def matched(title: str, table: Table, sources: Collection[str] = ()) -> Table:
    """The table with its fields, and without totals. No column that it needs may be missing.

    A column of the items' suppliers counts if it names any of the `sources`, or if there are none.
    """
    table = with_period_joined(title, table, range(len(table.names)))
    found = find_fields(title, table, range(len(table.names)))
    missing = [key for key in _KEYS[title] if key not in found and not (key == "period" and "date" in found)]
    if missing and table.names and not table.names[0]:  # an index without a name
        found[missing.pop(0)] = 0
    table = table.with_fields(found)
    if title == "items" and "source" not in found and found.keys() & TERMS:
        for column in unused_columns(table):
            is_known = not sources or any(loosely(name) in sources for name in table.column(column).texts())
            if is_known and is_called("source", _OF_NAMES.sub("", table.names[column])):
                table = table.with_fields({"source": column} | dict(table.fields))
    if missing:
        free = [name for name in table.named(unused_columns(table)) if name and not is_note(name)]
        likeliest = difflib.get_close_matches(missing[0], free, 1) or free or ["its name"]
        near = f"; did you mean {missing[0]!r}?" if nearest(missing[0], free) else "."
        table.head.fail(
            f"it needs a column {missing[0]!r}, but has only {table.names}{near} Say which that is, as in "
            f"{option(likeliest[:1], missing[0])}"
        )
    account_for_columns(title, table, unused_columns(table))
    return without_totals(table, found[_KEYS[title][0]])


def without_totals(table: Table, key: int) -> Table:
    """A table without the rows that the column `key` calls totals. A DataFrame keeps all of them, as `save` meant."""
    labels = table.column(key)
    if labels.row_labels is not None or labels.as_saved or not labels.map(is_total).any():
        return table
    figures = table.body.part(columns=np.arange(len(table.names)) != key).map(rough_value, float)
    return table.rows(~(totals_among(labels, figures, blanks=False) & labels.map(is_total).ravel()))
