"""The groups of options that commands share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class _Number(click.types.FloatParamType):
    """A finite number that passes a test."""

    name = "number"

    def __init__(self, holds: Callable[[float], bool], wanted: str) -> None:
        self.holds, self.wanted = holds, wanted

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and self.holds(number)):
            self.fail(f"{value} is not {self.wanted}.", param, ctx)
        return number


AMOUNT = _Number(lambda value: value >= 0, "a number of zero or more")
POSITIVE = _Number(lambda value: value > 0, "a number above zero")
LEVEL = _Number(lambda value: 0 < value < 1, "strictly between 0 and 1 (for 95%, write 0.95)")
COUNT = click.IntRange(min=1)


class _Tables(click.Path):
    """Where tables go: a workbook if the name ends in .xlsx, and else a folder."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return (OUTPUT if Path(value).suffix.lower() == ".xlsx" else FOLDER).convert(value, param, ctx)


PROBLEM = click.Path(exists=True, path_type=Path)
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
FOLDER = click.Path(file_okay=False, writable=True, path_type=Path)


def named_values(settings: Iterable[str]) -> list[tuple[str, str]]:
    """The two sides of each NAME=VALUE."""
    parts = [setting.partition("=") for setting in settings]
    if malformed := ["".join(part) for part in parts if not (part[0].strip() and part[1])]:
        raise click.BadParameter(f"{malformed[0]!r} is not NAME=VALUE.")
    return [(name.strip(), value.strip()) for name, _, value in parts]


def _conditions(context: click.Context, parameter: click.Parameter, settings: Iterable[str]) -> dict[str, list[str]]:
    """For each column of --where, the values of which a line must have one."""
    spellings: dict[str, str] = {}
    conditions: dict[str, list[str]] = {}
    for name, value in named_values(settings):
        conditions.setdefault(spellings.setdefault(name.casefold(), name), []).append(value)
    return conditions


def _meanings(
    context: click.Context, parameter: click.Parameter, settings: Iterable[str]
) -> dict[str, str | None] | None:
    """The field that each --column stands for, or `None` to leave it out. A column's name may itself have a `=`."""
    parts = [setting.rpartition("=") for setting in settings]
    if malformed := ["".join(part) for part in parts if not part[0].strip()]:
        raise click.BadParameter(f"{malformed[0]!r} is not NAME=FIELD.")
    return {
        name: None if field.strip().casefold() in ("", "-", "none") else field.strip() for name, _, field in parts
    } or None


def _solver_value(text: str) -> bool | int | float | str:
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _solver_settings(
    context: click.Context, parameter: click.Parameter, settings: Iterable[str]
) -> dict[str, bool | int | float | str] | None:
    return {name: _solver_value(value) for name, value in named_values(settings)} or None


def _group(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def add(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def choice(name: str, values: str, text: str, default: str | None = None) -> Callable[[F], F]:
    """An option that takes one of the words in `values`."""
    return click.option(name, type=click.Choice(values.split()), default=default, help=text)


report_option = click.option("--report", type=OUTPUT, help="Write a self-contained HTML page.")

output_options = _group(
    click.option("--out", type=_Tables(), help="Write the tables into a workbook (.xlsx), or into a folder as CSV."),
    report_option,
)

column_option = click.option(
    "--column",
    multiple=True,
    metavar="NAME=FIELD",
    callback=_meanings,
    help="What a header of the tables means, as in Lagerkosten=holding_cost; NAME=- leaves it out. May be repeated.",
)

supply_options = _group(
    click.option("--service", type=LEVEL, default=0.95, help="The service level in each period."),
    choice("--target", "no-stockout fill-rate", "What that level is about.", "no-stockout"),
    click.option("--lead-time", type=click.IntRange(min=0), default=0, help="Periods from an order to its arrival."),
    click.option("--capacity", type=AMOUNT, help="Units a period, shared by all items.  [default: no limit]"),
    click.option("--unit-cost", type=AMOUNT, default=0, help="The cost of making a unit."),
    click.option("--holding-cost", type=AMOUNT, default=1, help="The cost of a unit in stock for a period."),
    click.option("--items", type=INPUT, help="A table of each item's own figures, which override the options."),
    column_option,
    click.option("--season", type=COUNT, help="Periods in a seasonal cycle; 1 for none.  [default: from the dates]"),
)

solver_options = _group(
    choice("--on-shortfall", "raise minimize", "If no plan meets the targets: fail, or come closest.", "raise"),
    click.option("--time-limit", type=POSITIVE, help="Seconds after which the best answer so far is taken."),
    click.option("--gap", type=AMOUNT, help="The relative gap at which an answer counts as optimal."),
    click.option("--solver", default="highs", help="Any linear solver that Pyomo knows."),
    click.option("--tee", is_flag=True, help="Print the solver's log."),
    click.option(
        "--option",
        "options",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_solver_settings,
        help="One of the solver's own options; may be repeated.",
    ),
)
SOLVING = ("on_shortfall", "time_limit", "gap", "solver", "tee", "options")
"""The arguments of `solve` that the `solver_options` give."""

size_option = click.option("--max-megabytes", type=POSITIVE, help="Raise the limit on an input file's size.")

day_order_option = click.option("--day-first/--month-first", "dayfirst", default=None, help="How to read 01/02/2024.")

loading_options = _group(
    column_option,
    day_order_option,
    choice("--decimal", ". ,", "The decimal mark in a problem's tables."),
    click.option("--encoding", help="The encoding of a problem's CSV files, such as cp1252."),
    size_option,
)
LOADING = ("dayfirst", "decimal", "encoding", "max_megabytes")
"""The arguments of `load` that the `loading_options` give, beside `columns`."""

reading_options = _group(
    click.option("--frequency", help="Add the history up by day, week, month, quarter or year."),
    click.option("--drop-last", is_flag=True, help="Leave out the history's last period, if it is not over yet."),
    choice("--layout", "columns rows long", "Where the items stand; long is a list of date, item and quantity."),
    click.option(
        "--columns",
        nargs=3,
        metavar="DATE ITEM QUANTITY",
        help="The names of such a list's columns. DATE and ITEM may be several, as in store+item. "
        "With - for ITEM it is one series, and with - for QUANTITY each line is one unit.",
    ),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        callback=_conditions,
        help="Read only such lines. Repeat it for further values or columns.",
    ),
    choice("--sign", "-1 1", "-1 for a ledger, in which issues are negative."),
    choice("--returns", "net zero missing", "What a negative quantity means.  [default: an error]"),
    choice("--absent", "zero missing", "What a period means in which a list has no line for an item."),
    day_order_option,
    click.option("--date-format", help="The dates' spelling, such as %d.%m.%Y."),
    choice("--decimal", ". ,", "The decimal mark, in the other files too."),
    click.option("--missing", multiple=True, help="A text that stands for a missing figure; may be repeated."),
    click.option("--zero", multiple=True, help="A text that stands for zero; may be repeated."),
    click.option("--sheet", help="A workbook's sheet, by name."),
    click.option("--header-row", type=COUNT, help="The line that holds the column names."),
    click.option("--separator", help="The character between cells; \\t is a tab."),
    click.option("--encoding", help="The encoding of a text file, such as cp1252; of the other files too."),
    size_option,
)
