"""What a fitted demand was fitted to, so that it can be fitted again when more demand has been seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from pyomo_stochplan.demand.base import Demand


@dataclass(frozen=True, eq=False)
class FitOrigin:
    """One call of `fit`, which all its demands share.

    Attributes:
        history: The checked history.
        season: The season that was given or that the dates imply; `None` if it was found from the values.
        limit_wild: As for `fit`.
        own_forecast: Whether the forecast was the user's own, which no history can renew.
    """

    history: pd.DataFrame
    season: int | None
    limit_wild: bool
    own_forecast: bool


def note_origin(demands: Mapping[str, Demand], origin: FitOrigin) -> None:
    """Let each demand remember its origin. That is no part of its value: it is neither compared nor saved."""
    for column, demand in demands.items():
        vars(demand)["_origin"] = origin, column


def origin_of(demand: Demand) -> tuple[FitOrigin, str] | None:
    """The fit that gave a demand, and its column in that history; `None` if that is not known."""
    return vars(demand).get("_origin")
