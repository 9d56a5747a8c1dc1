"""Finding the user's variables that are settled after demand, such as the overflow on which rent is paid.

Such a variable moves no goods, and the user's constraints tie it to closing stock or to sales: directly, or through
other such variables. A model plans it on the expected figures. Operation settles it again on the real ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from pyomo.core.base.var import VarData

from pyomo_stochplan.blocks.base import Term
from pyomo_stochplan.blocks.readout.user_parts import UserParts, UserRow


class Recourse(NamedTuple):
    """A period's variables that are settled after demand, and the expressions that must not be negative for them."""

    variables: list[VarData]
    conditions: list[Term]


def _sides(row: UserRow) -> list[Term]:
    low, body, high = row.constraint.to_bounded_expression()
    return [*([] if low is None else [body - low]), *([] if high is None else [high - body])]


def find_recourse(
    parts: UserParts, periods: Sequence[int], closing: Set[int], decided: Set[int], known: Mapping[int, int]
) -> list[Recourse]:
    """The recourse of each of some periods.

    Args:
        parts: The user's parts of the model.
        periods: The periods, in order.
        closing: The ids of the variables that stand for what demand leaves behind.
        decided: The ids of the user's variables that are decided before demand: they move goods, or are paid earlier.
        known: By id, the periods of the variables that operation observes.
    """
    rows, by_period = parts.rows, defaultdict(list)
    if not any(id(variable) in closing for row in rows for variable in row.variables):
        return [Recourse([], []) for _ in periods]
    for row in rows:
        dated = [(v, known.get(id(v)) or parts.period_of(v) or parts.implied_periods.get(id(v))) for v in row.variables]
        last = max((period for _, period in dated if period is not None), default=None)
        free = [v for v, t in dated if t == last and parts.is_users(v) and id(v) not in decided and id(v) not in known]
        if free:
            by_period[last].append((row, free))
    found, uncertain = [], set(closing)
    for period in periods:
        recourse, waiting = Recourse([], []), by_period[period]
        while tied := [any(id(variable) in uncertain for variable in row.variables) for row, _ in waiting]:
            if not any(tied):
                break
            for row, free in (entry for entry, is_tied in zip(waiting, tied) if is_tied):
                recourse.conditions.extend(_sides(row))
                recourse.variables.extend(variable for variable in free if id(variable) not in uncertain)
                uncertain.update(map(id, free))
            waiting = [entry for entry, is_tied in zip(waiting, tied) if not is_tied]
        found.append(recourse)
    return found
