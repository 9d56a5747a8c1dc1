"""Taking out of a history's figures what is no demand: totals, lines without a date or an item, and returns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.dates import is_no_date
from pyomo_stochplan.files.cells.sheet import JOINT, Cell, Sheet
from pyomo_stochplan.files.detect.totals import totals_among
from pyomo_stochplan.files.history.arrangement import Layout
from pyomo_stochplan.files.wording import amount, counted, warn

_NO_ITEM = {"", "-", "--", "?", "n/a", "#n/a", "<na>", "nan", "null", "(blank)", "(leer)"}
"""`NA` and `None` are left to be names."""
_FEW_LINES, _FEW_SHARE = 5, 0.25
"""So many lines, or such a share of them, may lack a date or an item, as long as half of the lines are left."""


class Figures(NamedTuple):
    """The parts of a history, and the value of each of its quantities."""

    layout: Layout
    values: Array

    def rows(self, keep: Array) -> Figures:
        """Only some of the file's rows."""
        layout = self.layout
        periods = layout.periods if layout.periods is None or layout.kind == "rows" else layout.periods.part(keep)
        items = layout.items if layout.kind == "columns" else layout.items.part(keep)
        layout = replace(layout, periods=periods, items=items, quantities=layout.quantities.part(keep))
        return Figures(layout, self.values[keep])

    def columns(self, keep: Array) -> Figures:
        """Only some of the file's columns, which are its items or its periods."""
        layout = replace(self.layout, quantities=self.layout.quantities.part(columns=keep))
        if layout.kind == "rows" and layout.periods is not None:
            layout = replace(layout, periods=layout.periods.part(columns=keep))
        else:
            layout = replace(layout, items=layout.items.part(columns=keep))
        return Figures(layout, self.values[:, keep])

    def periods(self, keep: Array) -> Figures:
        """Only the figures under some of the labels of periods."""
        return self.columns(keep) if self.layout.kind == "rows" else self.rows(keep)

    def has_figure(self) -> Array:
        """Which labels of periods have any figure."""
        return np.asarray(~np.isnan(self.values).all(axis=0 if self.layout.kind == "rows" else 1))


def _has_no_item(cell: Cell) -> bool:
    return str(cell).casefold() in _NO_ITEM or str(cell).casefold().rpartition(JOINT)[2] in _NO_ITEM


def without_totals(figures: Figures) -> Figures:
    """Leave out the totals over items, and a last row without labels that holds the totals over periods."""
    layout, values = figures
    if layout.kind != "rows" and layout.periods is not None and len(values) > 1 and not layout.periods.codes[-1, 0]:
        has_item = layout.kind == "long" and bool(layout.key) and bool(layout.items.codes[-1, 0])
        adds_up = np.isclose(np.nan_to_num(values[-1]), np.nansum(values[:-1], axis=0), rtol=1e-3).all()
        if adds_up and not has_item:
            layout, values = figures = figures.rows(np.arange(len(values)) < len(values) - 1)
    if layout.kind == "columns":
        return figures if len(layout.items.columns) == 1 else figures.columns(~totals_among(layout.items, values.T))
    if layout.kind == "rows":
        return figures.rows(~totals_among(layout.items, values))
    if not layout.key:
        return figures
    totals, blank = totals_among(layout.items, values), layout.items.codes[:, 0] == 0
    if blank.sum() < 2 or not totals[blank].all():  # one figure may equal a sum by chance
        totals &= ~blank
    return figures.rows(~totals)


def places(lines: Array) -> str:
    """The first few of some lines of a file, as in "lines 3, 8, 9 and 20 more"."""
    shown = ", ".join(map(str, lines[:5]))
    if len(lines) == 1:
        return f"line {shown}"
    return f"lines {shown} and {len(lines) - 5:,} more" if len(lines) > 5 else f"lines {shown}"


def labelled_lines(dates: Sheet | None, items: Sheet | None, values: Array) -> Array:
    """Which lines have both their date and their item. A few may lack one, and get a warning; many are an error."""
    lacking = {
        what: cells.map(test).ravel()
        for what, cells, test in (("a date", dates, is_no_date), ("an item", items, _has_no_item))
        if cells is not None
    }
    lacking = {what: lines for what, lines in lacking.items() if lines.any()}
    cells = items if dates is None else dates
    if cells is None or not lacking:
        return np.ones(len(values), bool)
    bad = np.logical_or.reduce(list(lacking.values()))
    count = int(bad.sum())
    facts = (
        f"{counted(count, 'line')} without {' or '.join(lacking)}, with a total quantity of "
        f"{amount(np.nansum(values[bad]))} ({places(cells.lines[bad])})"
    )
    with_figure = ~np.isnan(values).all(axis=1)
    if (bad & with_figure).sum() > min(with_figure.sum() / 2, max(_FEW_LINES, _FEW_SHARE * with_figure.sum())):
        cells.fail(
            f"it has {facts}, of {len(bad):,} in all. That is too many to leave out: fill them in, or delete them"
        )
    warn(f"{cells.name}: left out {facts}")
    return ~bad


def without_unlabelled(figures: Figures) -> Figures:
    """Leave out the lines that lack a date or an item."""
    layout = figures.layout
    dates = None if layout.kind == "rows" else layout.periods
    return figures.rows(labelled_lines(dates, layout.items if layout.key else None, figures.values))


def with_sign(figures: Figures, sign: int | None, returns: str | None) -> Figures:
    """The figures with demand positive. Unless `sign` says which way round they are, a ledger is refused."""
    cells, values = figures.layout.quantities, figures.values
    negative, positive = int((values < 0).sum()), int((values > 0).sum())
    is_one_return = negative == 1 and returns in ("zero", "missing")
    if sign is None and negative > positive and not is_one_return:
        cells.refuse(
            values < 0,
            f"is negative, as are {negative:,} of the {counted(negative + positive, 'figure')}. If this is a ledger, "
            "in which issues are negative, pass sign=-1; if they are returns, pass sign=1",
        )
    if sign == -1 and positive and not negative:
        cells.fail("no quantity is negative, so with sign=-1 there would be no demand: leave that option out")
    return Figures(figures.layout, 0.0 - values) if sign == -1 else figures


def without_returns(figures: Figures, returns: str | None, sign: int | None) -> Figures:
    """The figures with the negative ones treated as `returns` says."""
    cells, values = figures.layout.quantities, figures.values
    back = values < 0
    if returns is None and sign == -1:
        cells.refuse(
            back,
            "is positive, and so no issue: pass returns='zero' to leave receipts out, returns='net' to take returns "
            "off, or `where` to choose the lines",
        )
    elif returns is None:
        ledger = "; if issues are negative, as in a ledger, pass sign=-1" if sign is None else ""
        cells.refuse(back, f"is negative: if it is a return, pass returns='net', 'zero' or 'missing'{ledger}")
    returned, sold = -values[back].sum(), values[values > 0].sum()
    if sign == -1 and returns == "net" and returned > sold / 2:
        warn(
            f"{cells.name}: the positive lines take {amount(returned)} off issues of {amount(sold)}. If they are "
            "receipts, pass returns='zero'"
        )
    elif sign is None and back.sum() > 1 and returned > (sold if back.sum() == 2 else sold / 2):
        warn(
            f"{cells.name}: the negative figures come to {amount(returned)}, against {amount(sold)} positive. If this "
            "is a ledger, in which issues are negative, pass sign=-1; if they are returns, pass sign=1"
        )
    if returns in (None, "net"):
        return figures
    return Figures(figures.layout, np.where(back, 0.0 if returns == "zero" else np.nan, values))
