"""Validation of users' numbers, and their conversion to immutable values."""

from __future__ import annotations

import difflib
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NoReturn, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_stochplan.errors import InputError

Array: TypeAlias = NDArray[Any]
Numbers: TypeAlias = float | Sequence[float] | NDArray[Any]
"""One number, or one for each period."""
Profile: TypeAlias = float | tuple[float, ...]
"""`Numbers` after validation."""

LARGEST = 1e15
"""Solvers read larger numbers as infinite, and floats stop holding whole units."""

_ISO_DATE = re.compile(r"\d{4}-(\d\d(-\d\d)?|W\d\d|Q\d)")
_CODED_DATE = re.compile(r"(19|20)\d\d([0-5]\d|[01]\d[0-3]\d)")
"""A number such as 202703 or 20270315."""
_NAME_OF_TIME = re.compile(r"^t$|period|time|date|hour|day|week|month|quarter|year", re.IGNORECASE)

K = TypeVar("K")
V = TypeVar("V")


class FrozenDict(dict[K, V]):
    """A dict that cannot be changed, and still pickles and hashes."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("problem data is frozen: make a changed copy with dataclasses.replace")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def assign(instance: object, **values: Any) -> None:
    """Store validated values on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def _is_pyomo(value: Any) -> bool:
    """Whether it is a parameter, variable or expression. Going through an indexed one would give its indices."""
    return hasattr(value, "is_component_type") and not hasattr(value, "isordered")


def number(value: Any, field: str, *, signed: bool = False, positive: bool = False) -> float:
    """One finite number: not negative unless `signed`, and above zero if `positive`."""
    if type(value) not in (float, int):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, Real | Decimal):
            if _is_pyomo(value):
                raise InputError(
                    f"{field} is a Pyomo object, but a problem holds data: pass its value or a list of them"
                )
            raise InputError(f"{field} must be a number, not {value!r:.60}")
    result = float(value)
    if math.isnan(result):
        raise InputError(f"{field} is missing (NaN)")
    if abs(result) > LARGEST:
        raise InputError(f"{field} must be finite and at most {LARGEST:g} in size, not {result:g}")
    if positive and result <= 0:
        raise InputError(f"{field} must be above zero, not {result:g}")
    if result < 0 and not signed:
        raise InputError(f"{field} must not be negative, but is {result:g}")
    return result


def whole(value: Any, field: str, *, minimum: int | None = 0) -> int:
    """One whole number, at least `minimum`."""
    result = number(value, field, signed=True)
    if not result.is_integer():
        raise InputError(f"{field} must be a whole number, not {result:g}")
    if minimum is not None and result < minimum:
        raise InputError(f"{field} must be at least {minimum}, not {result:g}")
    return int(result)


def is_sequence(value: Any) -> bool:
    """Whether `value` is an ordered collection, such as a list, an array or a Series."""
    if type(value) in (float, int) or _is_pyomo(value):
        return False
    ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | set | frozenset)
    return ordered and getattr(value, "ndim", 1) > 0


def is_series(value: object) -> bool:
    """Whether `value` is a pandas Series. Asking does not import pandas."""
    return hasattr(value, "sort_index") and getattr(value, "ndim", 0) == 1


def text_index(value: Any) -> tuple[str, ...]:
    """The labels of a Series whose index is all text; empty for anything else."""
    return tuple(value.index) if is_series(value) and all(isinstance(name, str) for name in value.index) else ()


def has_date_labels(value: Any) -> bool:
    """Whether `value` is a Series whose labels are dates, even if they are written as text."""
    return is_series(value) and _kind_of_labels(value.index) == "dates"


def has_row_numbers(value: Any) -> bool:
    """Whether `value` is a Series whose labels seem to be the row numbers of the table that it came from."""
    return is_series(value) and _kind_of_labels(value.index) in ("rows", "numbers")


def as_dict(value: Any, field: str) -> Any:
    """A Series as a dict by its labels; anything else as it is."""
    if not is_series(value):
        return value
    distinct(value.index, field)
    return dict(value.items())


def _kind_of_labels(labels: Any) -> Literal["dates", "periods", "rows", "numbers", "other"]:
    """What the labels of a pandas index most likely are.

    Sorting or filtering a DataFrame leaves its row numbers, which start at 0, as the labels of its columns' values.
    Numbers are taken for `"periods"` only if the index is named so, or they are 1 to n, years, or floats. Other
    `"numbers"` are probably the rows that a filter has left.
    """
    kind = labels.inferred_type
    if kind in ("date", "datetime", "datetime64", "period", "timedelta64"):
        return "dates"
    if kind == "string" and all(isinstance(text, str) and _ISO_DATE.fullmatch(text) for text in labels):
        return "dates"
    if kind not in ("integer", "floating"):
        return "other"
    if kind == "floating" or labels.hasnans:
        return "dates" if all(_CODED_DATE.fullmatch(str(label).removesuffix(".0")) for label in labels) else "periods"
    if all(_CODED_DATE.fullmatch(str(label)) for label in labels):
        return "dates"
    if _NAME_OF_TIME.search(str(labels.name)):
        return "periods"
    low, high = labels.min(), labels.max()
    if high - low + 1 == labels.nunique() and (low == 1 or 1900 <= low <= high < 2100):
        return "periods"
    return "rows" if low == 0 else "numbers"


def _counts_in_rounds(labels: Any) -> bool:
    """Whether repeated numbers count up and start again, as the months of several years do."""
    starts = (labels[1:] == labels[0]) | (labels[1:] == labels.min())
    return bool(np.all((np.diff(labels) == 1) | starts))


def period_order(labels: Any, field: str, *, sort_numbers: bool = True) -> Array | None:
    """The positions that put a pandas index in the order of time; `None` to keep the order that it has.

    Dates are sorted, and row numbers are not. Where numbers could be either, a warning says how they were read. Without
    `sort_numbers`, those that may be periods keep their order too.
    """
    if (labels.is_monotonic_increasing and labels.is_unique) or (kind := _kind_of_labels(labels)) in ("rows", "other"):
        return None
    if kind != "dates" and not labels.is_unique and _counts_in_rounds(labels):
        return None
    by_label = kind == "dates" or (kind == "periods" and sort_numbers)
    if by_label and labels.hasnans:
        raise InputError(f"{field} has a value whose label is missing, so its period is not known")
    if by_label and not labels.is_unique:
        raise InputError(f"{field} has more than one value for {labels[labels.duplicated()][0]}")
    if kind == "dates":
        return labels.argsort()
    is_even = np.ptp(np.diff(np.sort(labels))) == 0
    shown = ", ".join(map(str, labels[:3])) + (", ..." if len(labels) > 3 else "")
    if by_label and is_even:
        reading = f"in the order of its labels, which come as {shown}: to read it by position, pass its .to_numpy()"
    else:
        reason = f"its labels ({shown}) need not be periods" if is_even else "its labels are not evenly spaced"
        reading = f"by position, since {reason}: to read it by label, pass its .sort_index(), and else its .to_numpy()"
    warnings.warn(f"{field} is read {reading}", stacklevel=2)
    return labels.argsort() if by_label and is_even else None


def in_period_order(value: Any, field: str) -> Any:
    """A Series sorted by its labels, or a DataFrame by its columns, if those are periods or dates; else the value.

    In a list of Series, each is sorted.
    """
    if isinstance(value, list | tuple) and value and is_series(value[0]):
        return [in_period_order(row, field) for row in value]
    if not hasattr(value, "sort_index") or (order := period_order(value.axes[-1], field)) is None:
        return value
    return value.take(order, axis=value.ndim - 1)


def first_where(mask: Array) -> tuple[int, ...] | None:
    """The index of the first true entry, if there is one."""
    return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape))) if mask.any() else None


def profile(value: Any, field: str, *, signed: bool = False, positive: bool = False, unit: str = "period") -> Profile:
    """One number, or a tuple of one for each period."""
    if not is_sequence(value):
        return number(value, field, signed=signed, positive=positive)
    if getattr(value, "ndim", 1) > 1:
        raise InputError(f"{field} must be one number or one for each {unit}, not a table of shape {value.shape}")
    if unit == "period":
        value = in_period_order(value, field)
    if isinstance(getattr(value, "dtype", None), np.dtype) and value.dtype.kind in "iuf" and len(value):
        array = np.asarray(value, dtype=float)
        low = array.min()
        if np.abs(array).max() <= LARGEST and (low > 0 or (not positive and (signed or low == 0))):
            return tuple(array.tolist())
    values = tuple(
        number(entry, f"{field} in {unit} {position}", signed=signed, positive=positive)
        for position, entry in enumerate(value, 1)
    )
    if not values:
        raise InputError(f"{field} is empty")
    return values


def limit(value: Any, field: str) -> Profile | None:
    """A profile in which `None`, for the whole or for a period, means no limit; such a period is kept as `None`."""
    if value is None:
        return None
    if is_series(value):
        value = in_period_order(value, field).tolist()
    if isinstance(value, list | tuple) and any(entry is None for entry in value):
        checked = profile([0 if entry is None else entry for entry in value], field)
        return tuple(None if raw is None else entry for raw, entry in zip(value, checked))  # type: ignore[arg-type,misc]
    if isinstance(value, float) and value == math.inf:
        raise InputError(f"{field} must be finite; write None for no limit")
    return profile(value, field)


def probability(value: Any, field: str, *, certain: bool = False) -> Profile:
    """A profile strictly between 0 and 1, or also 1 if it may be `certain`."""
    result = profile(value, field, signed=True)
    for period, entry in enumerate(result if isinstance(result, tuple) else (result,), 1):
        if not (0 < entry < 1 or (certain and entry == 1)):
            where = f" in period {period}" if isinstance(result, tuple) else ""
            hint = f" (for {entry:g}%, write {entry / 100:g})" if 1 < entry < 100 else ""
            allowed = "strictly between 0 and 1, or be 1" if certain else "strictly between 0 and 1"
            raise InputError(f"{field}{where} must lie {allowed}, not {entry:g}{hint}")
    return result


def spread(value: Any, periods: int, field: str) -> Array:
    """A validated profile as an array of exactly `periods` values, with infinity for `None`."""
    if not isinstance(value, tuple):
        return np.full(periods, math.inf if value is None else value, dtype=float)
    if len(value) != periods:
        raise InputError(f"{field} has {len(value)} values, but there are {periods} periods")
    array = np.array(value, dtype=float)
    array[np.isnan(array)] = math.inf
    return array


def label(value: Any, field: str) -> str:
    """A name that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{field} must be a non-empty string, not {value!r:.60}")
    return str(value)


def choice(value: Any, options: Sequence[str], field: str) -> str:
    """One of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{field} must be one of {', '.join(map(repr, options))}, not {value!r:.60}")
    return value


def known(name: Any, names: Iterable[Any], field: str, kind: str) -> None:
    """Refuse a name that is not among `names`, and offer the nearest one."""
    if name not in names:
        nearest = difflib.get_close_matches(str(name), [str(other) for other in names], n=1)
        hint = f"; did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{field} names the unknown {kind} {name!r}{hint}")


def distinct(names: Iterable[Any], field: str) -> None:
    """Refuse a repeated name."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{field} has the name {name!r} more than once")
        seen.add(name)


def members(values: Any, kind: type[V], field: str) -> tuple[V, ...]:
    """A tuple of instances of `kind`; a lone instance counts as a list of one."""
    result = tuple(values) if is_sequence(values) else (values,)
    for value in result:
        if not isinstance(value, kind):
            raise InputError(f"{field} must hold {kind.__name__} objects, not {value!r:.60}")
    return result


def function_of_block(customize: object) -> None:
    """Check an argument `customize`, which may be `None`."""
    if customize is not None and not callable(customize):
        raise InputError(f"customize must be a function of a block, not {customize!r:.60}")
