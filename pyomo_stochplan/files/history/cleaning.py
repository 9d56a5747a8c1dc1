"""Taking out of a history's figures what is no demand: totals, lines without a date or an item, and returns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.detect.row_labels import labelled_lines
from pyomo_stochplan.files.detect.total_rows import totals_among
from pyomo_stochplan.files.history.arrangement import HistoryLayout
from pyomo_stochplan.files.wording import amount, counted, warn


class HistoryFigures(NamedTuple):
    """The parts of a history, and the value of each of its quantities."""

    layout: HistoryLayout
    values: Array

    def rows(self, keep: Array) -> HistoryFigures:
        """Only some of the file's rows."""
        layout = self.layout
        periods = layout.periods if layout.periods is None or layout.kind == "rows" else layout.periods.part(keep)
        items = layout.items if layout.kind == "columns" else layout.items.part(keep)
        layout = replace(layout, periods=periods, items=items, quantities=layout.quantities.part(keep))
        return HistoryFigures(layout, self.values[keep])

    def columns(self, keep: Array) -> HistoryFigures:
        """Only some of the file's columns, which are its items or its periods."""
        layout = replace(self.layout, quantities=self.layout.quantities.part(columns=keep))
        if layout.kind == "rows" and layout.periods is not None:
            layout = replace(layout, periods=layout.periods.part(columns=keep))
        else:
            layout = replace(layout, items=layout.items.part(columns=keep))
        return HistoryFigures(layout, self.values[:, keep])

    def periods(self, keep: Array) -> HistoryFigures:
        """Only the figures under some of the labels of periods."""
        return self.columns(keep) if self.layout.kind == "rows" else self.rows(keep)

    def has_figure(self) -> Array:
        """Which labels of periods have any figure."""
        return np.asarray(~np.isnan(self.values).all(axis=0 if self.layout.kind == "rows" else 1))


def without_totals(figures: HistoryFigures) -> HistoryFigures:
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


def without_unlabelled(figures: HistoryFigures) -> HistoryFigures:
    """Leave out the lines that lack a date or an item."""
    layout = figures.layout
    dates = None if layout.kind == "rows" else layout.periods
    return figures.rows(labelled_lines(dates, layout.items if layout.key else None, figures.values))


def with_sign(figures: HistoryFigures, sign: int | None, returns: str | None) -> HistoryFigures:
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
    return HistoryFigures(figures.layout, 0.0 - values) if sign == -1 else figures


def without_returns(figures: HistoryFigures, returns: str | None, sign: int | None) -> HistoryFigures:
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
    return HistoryFigures(figures.layout, np.where(back, 0.0 if returns == "zero" else np.nan, values))
