"""A digest of what a problem's `customize` says, by which a trained policy knows its own model.

Saved policies hold it. So it is made of names and rounded numbers alone, and never of the order of rows or columns.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_stochplan._workers import PYOMO_LOCK
from pyomo_stochplan.blocks.customizing import whole_customize
from pyomo_stochplan.control.policies.period_model import FIGURES, PERIODS_COMPARED, Forms, PeriodModel, read_period
from pyomo_stochplan.control.system.system import System


def _in_words(forms: Forms, decisions: Sequence[str], stocks: Sequence[str], carried: Sequence[str]) -> list[str]:
    """Each linear function as its terms, sorted by name."""
    names = [*decisions, *(f"{figure} {stock}" for figure in FIGURES for stock in stocks), *carried, "1"]
    figures = forms.figures.reshape(len(forms.constant), len(FIGURES) * len(stocks))
    table = np.hstack([forms.decisions, figures, forms.carried, forms.constant[:, None]])
    return [" + ".join(sorted(f"{row[k]:.9g} {names[k]}" for k in np.flatnonzero(row))) for row in table]


def _statements(system: System, model: PeriodModel, period: int) -> Iterator[str]:
    """What the user's parts of one period's model say, without the period's number."""
    decisions = [re.sub(rf"(?<=[\[,]){period}(?=\]$)", "t", label).removeprefix("plan.") for label in model.labels]
    stocks, terms = [" / ".join(stock) for stock in system.stocks], model.terms
    names = decisions, stocks, [] if terms is None else list(map(str, terms.carried))
    yield from (f"{row} >= 0" for row in _in_words(Forms(*(part[model.is_users] for part in model.rows)), *names))
    for kind in () if terms is None else ("flows", "charges", "carried"):
        for name, amount in zip(getattr(terms, kind), _in_words(model.with_observed(system, kind), *names)):
            yield f"{kind} {name} = {amount}"
    for name, low, high in zip(decisions, model.low + 0.0, model.high + 0.0):
        if (low, high) != (0, np.inf):
            yield f"{low:.9g} <= {name} <= {high:.9g}"
    for stock, low, high in zip(stocks, model.floors, model.ceilings):
        if np.isfinite([low, high]).any():
            yield f"{low:.9g} <= inventory {stock} <= {high:.9g}"


def digest_of_user_model(system: System) -> str:
    """Equal for two problems whose own `customize` functions say the same in each period; empty without any."""
    if (customize := whole_customize(system.problem)) is None:
        return ""
    digest, last = hashlib.blake2b(digest_size=16), ""
    for t in range(min(system.periods, PERIODS_COMPARED) if system.endless else system.periods):
        with PYOMO_LOCK:
            said = "\n".join(sorted(_statements(system, read_period(system, t, customize), t + 1)))
        # Only the changes count, so that a model which is the same in every period fits any horizon.
        if said != last:
            digest.update(f"period {t + 1}\n{(last := said)}\n".encode())
    return digest.hexdigest()
