"""One part of a trained policy in a file: its linear programs, its cuts and its starting bases.

The compiled kernels index these arrays without any check. So every shape and every index is checked here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_stochplan.control.policies.dynamic.part_policy import PartPolicy
from pyomo_stochplan.files.policies.entries import Entries
from pyomo_stochplan.files.policies.plain import plain_array, plain_number
from stochplan_solvers.dynamic.period_program import Bases, Cuts, Programs


def plain_part(part: PartPolicy) -> dict[str, Any]:
    """What a part needs in order to decide. What only training needs is left out."""
    programs, cuts, usual = part.programs, part.cuts, part.usual
    tables: dict[str, dict[str, Any]] = {
        "decisions": {"cost": programs.cost, "low": programs.low, "high": programs.high, "units": programs.units},
        "forms": {"starts": programs.starts, "columns": programs.columns, "weights": programs.weights},
        "curves": {
            "columns": programs.curve_columns,
            "corners": programs.corners,
            "slopes": programs.slopes,
            "intercepts": programs.intercepts,
        },
        "cuts": {"slopes": cuts.slopes, "levels": cuts.levels, "counts": cuts.counts},
        "bases": {
            "active": usual.active,
            "forms": usual.forms,
            "duals": usual.duals,
            "inverse": usual.inverse,
            "pivots": usual.pivots,
        },
    }
    return {
        "columns": plain_array(part.columns),
        "scales": plain_array(part.scales),
        "rows": int(programs.rows),
        "first_cut": int(cuts.first),
        "rounding_limit": plain_number(part.rounding_limit),
    } | {title: {name: plain_array(array) for name, array in arrays.items()} for title, arrays in tables.items()}


def _read_programs(entries: Entries, least_periods: int, outcomes: int) -> Programs:
    decisions, forms, curves = (entries.part(key) for key in ("decisions", "forms", "curves"))
    low = decisions.reals("low", [None, None], infinite=True)
    periods, n = low.shape
    decisions.require(periods >= least_periods and n > 0, "low", "must have a row for each period, and a decision")
    cost = decisions.reals("cost", [periods, None])
    decisions.require(cost.shape[1] > n, "cost", "must have a column for each decision and for the constant")
    curve_columns = curves.integers("columns", [None], 0, n)
    corners = curves.reals("corners", [periods, len(curve_columns), None], infinite=True)
    curves.require(corners.shape[2] > 0, "corners", "must have a line for each curve")
    rows, weights = entries.count("rows"), forms.reals("weights", [None])
    starts = forms.integers("starts", [periods, rows + len(curve_columns) + outcomes + 1], 0, len(weights) + 1)
    forms.require((np.diff(starts) >= 0).all(), "starts", "must not fall")
    return Programs(
        cost=cost,
        low=low,
        high=decisions.reals("high", low.shape, infinite=True),
        units=decisions.reals("units", [n]),
        starts=starts,
        columns=forms.integers("columns", weights.shape, 0, cost.shape[1]),
        weights=weights,
        rows=rows,
        curve_columns=curve_columns,
        corners=corners,
        slopes=curves.reals("slopes", corners.shape),
        intercepts=curves.reals("intercepts", corners.shape),
    )


def read_part(entries: Entries, least_periods: int, width: int) -> PartPolicy:
    """A part that decides in so many periods, of a model with `width` columns."""
    of_cuts, of_bases = entries.part("cuts"), entries.part("bases")
    slopes = of_cuts.reals("slopes", [None, None, None])
    _, outcomes, room = slopes.shape
    programs = _read_programs(entries, least_periods, outcomes)
    (periods, n), length = programs.low.shape, programs.cost.shape[1]
    of_cuts.require(len(slopes) == periods and room > 0, "slopes", "must have room for a cut in each period")
    levels = of_cuts.reals("levels", [periods, room])
    cuts = Cuts(
        slopes=slopes,
        origins=np.zeros((periods, outcomes, 0)),
        levels=levels,
        depths=np.zeros(levels.shape),
        used=np.zeros(levels.shape, dtype=bool),
        counts=of_cuts.integers("counts", [periods], 0, room + 1),
        first=entries.count("first_cut", 0, room),
    )
    usual = Bases(
        active=of_bases.integers("active", [periods, n], -1, 2 * n + room),
        forms=of_bases.reals("forms", [periods, n, length]),
        duals=of_bases.reals("duals", [periods, n]),
        inverse=of_bases.reals("inverse", [periods, n, n]),
        pivots=of_bases.integers("pivots", [periods], -1, 2**62),
    )
    # The last decision is the cost of the later periods, which the model has no column for.
    columns, scales = entries.integers("columns", [length - 1], 0, width), entries.reals("scales", [length - 1])
    entries.require((scales > 0).all(), "scales", "must be positive")
    rounding_limit = entries.number("rounding_limit")
    entries.require(rounding_limit >= 0, "rounding_limit", "must not be negative")
    return PartPolicy(programs, cuts, usual, rounding_limit, columns, scales, n - 1)
