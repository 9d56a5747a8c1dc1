"""Where a second table starts below the first.

A title or a repeated header alone starts none, since reports have them on every page and above every group. It takes
other columns, or the same labels over again.
"""

from __future__ import annotations

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan.files.cells.dates import is_date, period_number
from pyomo_stochplan.files.cells.numbers import is_missing, is_number
from pyomo_stochplan.files.cells.sheet import TOP, Cell, Sheet
from pyomo_stochplan.files.detect import roles
from pyomo_stochplan.files.detect.roles import Evidence
from pyomo_stochplan.files.detect.vocabulary import meaning

_MEASURES = ("money", "price", "currency", "amount", "quantity", "stock", "figure")


def _is_another_header(head: Sheet, body: Sheet, row: int) -> bool:
    """Whether a row has different names in the columns where the rows above it have figures."""
    above, cells = body.part(slice(max(row - 20, 0), row)), body.part([row])
    if (cells.codes == head.codes).all() or cells.map(is_number).any():
        return False
    if (cells.map(is_date)[0] & above.map(is_date).any(axis=0)).any():
        return False
    over_figures = above.map(is_number).any(axis=0) & ~cells.map(is_missing)[0]
    names = cells.codes[0, over_figures]
    return len(set(names)) == len(names) > 0 and not above.part(columns=over_figures).map(is_date).any()


def _labels(head: Sheet, rows: Sheet) -> Sheet:
    """The columns that say what a row is about: those of text or dates, and those of codes."""
    top, names = rows.part(TOP), head.texts()
    is_label = 2 * top.map(is_number).sum(axis=0) <= (top.codes != 0).sum(axis=0)
    is_label[0] |= not is_date(names[0]) and period_number(names[0]) is None
    is_label |= [meaning(name).plain and roles.for_item(name) >= Evidence.GOOD for name in names]
    return rows.part(columns=is_label)


def _names_a_measure(cell: Cell) -> bool:
    return meaning(str(cell)).has(*_MEASURES)


def _same_labels_again(head: Sheet, body: Sheet, data: Array, is_set_off: Array) -> int | None:
    """The first row of a block that repeats the labels above it. Blocks are runs of the rows of `data`."""
    edges = np.flatnonzero(np.diff(data) > 1) + 1
    if not len(edges):
        return None
    labels = _labels(head, body.part(data))
    is_list = len(labels.columns) > 1 and labels.part(TOP).map(is_date).any()
    kinds = labels.row_kinds()
    different = np.maximum.accumulate(kinds) + 1
    for begin, end in zip(edges, [*edges[1:], len(data)]):
        between = slice(data[begin - 1] + 1, data[begin])
        seen_above = kinds[begin:end] < different[begin - 1]
        if is_set_off[between].any():
            repeats = 2 * seen_above.sum() >= end - begin
        else:
            repeats = seen_above.all() and end - begin == begin
        if repeats and is_list:  # its labels repeat anyway, so a title must say that the figures are something else
            titles = body.part(between)
            repeats = titles.part((titles.codes != head.codes).any(axis=1)).map(_names_a_measure).any()
        elif repeats:
            repeats = 2 * different[begin - 1] > begin
        if repeats:
            return int(data[begin])
    return None


def second_table(head: Sheet, body: Sheet) -> int | None:
    """The row of `body` in which another table starts, with its title if it has one."""
    filled = (body.codes != 0).sum(axis=1)
    after_gap = np.diff(body.lines, prepend=head.lines[0]) > 1
    is_title = (filled == 1) & (len(head.columns) > 1)
    is_title[is_title] = ~body.part(is_title).map(lambda cell: is_number(cell) or is_date(cell)).any(axis=1)
    same = body.codes == head.codes
    is_header = same.all(axis=1) | (after_gap & (len(head.columns) > 2) & ((~same).sum(axis=1) == 1))
    data = np.flatnonzero(~(is_title | is_header))
    if not len(data):
        return None
    after_break = after_gap | np.append(False, is_title[:-1])
    wordy = np.flatnonzero(after_break & (filled > 1) & ~same.all(axis=1))
    wordy = wordy[~body.part(wordy).map(is_number).any(axis=1)]
    starts = [row for row in wordy[:100] if data[0] < row < data[-1] and _is_another_header(head, body, row)]
    if (again := _same_labels_again(head, body, data, after_gap | is_header)) is not None:
        starts.append(again)
    return int(data[data < min(starts)][-1]) + 1 if starts else None
