"""Problems as plain tables, lists and numbers, and back.

A table's keys are its class's fields. What a field may hold is read from its type, so a new field needs no code here,
and a new public class needs only its name in a list below. No other class is ever imported or called.
"""

from __future__ import annotations

import dataclasses
import difflib
import inspect
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from types import SimpleNamespace, UnionType
from typing import Any, NamedTuple, NoReturn, Union, get_args, get_origin, get_type_hints

import numpy as np

import pyomo_stochplan
from pyomo_stochplan.demand.adapters import SciPyDemand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.builtin import PerPeriod
from pyomo_stochplan.demand.fitted import Fitted
from pyomo_stochplan.demand.parametric import Known
from pyomo_stochplan.errors import InputError, UnsupportedError
from pyomo_stochplan.problems.calendar import from_plain, to_plain
from pyomo_stochplan.problems.derived.features import CORE, NETWORK, default_of
from pyomo_stochplan.problems.shipping import Shipping

DEFAULT_PROBLEM = "PlanningProblem"
PROBLEMS = (
    *(DEFAULT_PROBLEM, "TwoStageProblem", "SupplyChain", "ContractProblem"),
    *("NoBCProblem", "MakeToOrderProblem", "PushPullProblem", "PeriodicPushPullProblem"),
)
CLASSES = (
    *PROBLEMS,
    *("Normal", "Gamma", "NegativeBinomial", "Poisson", "Discrete", "Empirical", "Scenarios", "Fitted"),
    *("FillRate", "NoStockout", "SoftTarget", "PiecewiseCost", "Item", "Resource", "Source", "Stage"),
    *("CapacityOption", "FixedCommitment", "FlexibleCommitment", "Shipping", "Lane"),
)
"""Every class that a file may name."""
_NOT_EXPORTED: dict[str, type] = {"Fitted": Fitted}

NONE = "none"
"""Stands for `None` among numbers, since TOML has no null."""
_SCIPY = "scipy.stats."


class _Slot(NamedTuple):
    """What a field holds.

    Attributes:
        implied: The class of those of its tables that have no `type`.
        keys: The type of the keys of its dict, and of the dicts within that.
        text: Whether its strings are names or choices.
    """

    implied: str | None = None
    keys: tuple[type, ...] = ()
    text: bool = False


def _class(name: str) -> type:
    return _NOT_EXPORTED.get(name) or getattr(pyomo_stochplan, name)


def _fields(cls: type) -> dict[str, dataclasses.Field[Any]]:
    return {field.name: field for field in dataclasses.fields(cls) if field.init}


def _contents(hint: object, keys: tuple[type, ...] = ()) -> Iterator[tuple[object, tuple[type, ...]]]:
    """The types within unions, sequences and dicts, each with the types of the keys that lead to it."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Mapping, dict):
        yield from _contents(arguments[1], (*keys, arguments[0]))
    elif origin in (Union, UnionType, Sequence, list, tuple):
        for argument in arguments:
            yield from _contents(argument, keys)
    else:
        yield hint, keys


def _field_type(cls: type, name: str) -> object:
    """The type of one field. Each is resolved alone, so that a field which a file leaves out may have any type."""
    owner = next(base for base in cls.__mro__ if name in inspect.get_annotations(base))
    field = SimpleNamespace(__annotations__={name: inspect.get_annotations(owner)[name]})
    return get_type_hints(field, vars(sys.modules[owner.__module__]))[name]


@cache
def _slot(cls: type, name: str) -> _Slot:
    contents = list(_contents(_field_type(cls, name)))
    types = [kind for kind, _ in contents if isinstance(kind, type)]
    classes = {kind.__name__ for kind in types if kind.__name__ in CLASSES}
    if DEFAULT_PROBLEM in classes:
        classes = {DEFAULT_PROBLEM}
    return _Slot(
        implied=classes.pop() if len(classes) == 1 else None,
        keys=max((keys for _, keys in contents), key=len),
        text=str in types,
    )


def _within(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def _entry(place: str, position: int, entry: object) -> str:
    """The place of a list's entry, which goes by its name if it has one."""
    name = entry.get("name") if isinstance(entry, dict) else getattr(entry, "name", None)
    return f"{place}[{name!r}]" if isinstance(name, str) else f"{place}[{position}]"


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _encode_scipy(frozen: Any, place: str, none: str | None) -> dict[str, Any]:
    family = getattr(frozen, "dist", None)
    if family is None or type(family) is not type(_scipy_family(family.name)):
        raise UnsupportedError(
            f"{place} cannot be saved: it is not a named distribution of scipy.stats. Use Discrete or Empirical"
        )
    parameters = ({"args": frozen.args} if frozen.args else {}) | frozen.kwds
    return {"type": _SCIPY + family.name} | encode(parameters, place, none)


def _encode_object(value: Any, place: str, none: str | None, implied: str | None) -> dict[str, Any]:
    cls: type = type(value)
    name = cls.__name__
    if name not in CLASSES or _class(name) is not cls:
        if isinstance(value, Demand):
            reason = f"{name} is a Demand class of your own. Use Scenarios(demand.sample(periods, paths)) in its place"
        elif callable(value) and not dataclasses.is_dataclass(value):
            advice = "Set it" if place.endswith("customize") else "Use a PiecewiseCost, or set it"
            reason = f"it is a function, and a file holds no code. {advice} after loading"
        else:
            reason = f"the file format has no class {cls.__module__}.{name}"
        raise UnsupportedError(f"{place or 'this'} cannot be saved: {reason}")
    table: dict[str, Any] = {} if name == implied else {"type": name}
    for key, field in _fields(cls).items():
        given, default = getattr(value, key), default_of(field)
        if given is default:
            continue
        if key == "calendar":
            table[key] = to_plain(given)
            continue
        slot = _slot(cls, key)
        content = encode(given, _within(place, key), none, slot)
        is_other_text = isinstance(given, str) and given != default  # a name may be "none"
        if default is dataclasses.MISSING or is_other_text or content != encode(default, place, none, slot):
            table[key] = content
    return table


def encode(value: Any, place: str, none: str | None, slot: _Slot | None = None) -> Any:
    """Plain data, with `none` for `None` and without the fields that have their defaults."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if value is None or isinstance(value, str | int):
        return none if value is None else value
    if type(value) is Known or type(value) is PerPeriod:
        return encode(value.values if isinstance(value, Known) else value.parts, place, none)
    if type(value) is SciPyDemand:
        return _encode_scipy(value.distribution, place, none)
    if isinstance(value, Mapping):
        return {str(encode(key, place, none)): encode(entry, f"{place}[{key!r}]", none) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [
            encode(entry, place if type(entry) is float else _entry(place, position, entry), none, slot)
            for position, entry in enumerate(value, 1)
        ]
    return _encode_object(value, place, none, slot.implied if slot else None)


def _is_beyond_format_1(part: Any, field: dataclasses.Field[Any]) -> bool:
    value, default = getattr(part, field.name), default_of(field)
    if field.name == "name" or f"{type(part).__name__}.{field.name}" in CORE:
        return isinstance(part, Shipping) and field.name == "unit_cost" and isinstance(value, Mapping)
    return value is not None if default is None else bool(value != default)


def format_of(value: Any) -> int:
    """The oldest format that holds a problem. Format 1 has the fields of `CORE`, with one rate for all on a lane."""
    if isinstance(value, Mapping | tuple):
        entries = value.values() if isinstance(value, Mapping) else value
        return max((format_of(entry) for entry in entries if type(entry) is not float), default=1)
    if not dataclasses.is_dataclass(value) or isinstance(value, Demand):
        return 1
    fields = _fields(type(value)).values()
    if type(value) in NETWORK and any(_is_beyond_format_1(value, field) for field in fields):
        return 2
    return format_of(tuple(getattr(value, field.name) for field in fields))


def _fail(place: str, message: str) -> NoReturn:
    raise InputError(f"{place}: {message}" if place else message)


def check_name(name: object, valid: Iterable[str], place: str, kind: str) -> None:
    """Refuse a key or type that is not `valid`, and name the nearest one."""
    if not isinstance(name, str) or name not in (valid := list(valid)):
        folded = {option.casefold(): option for option in valid}
        nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
        hint = f"did you mean {folded[nearest[0]]!r}?" if nearest else f"valid are {', '.join(folded.values())}"
        _fail(place, f"{name!r:.60} is not {kind}; {hint}")


def _decode_scipy(name: str, table: dict[str, Any], place: str) -> Any:
    if (family := _scipy_family(name)) is None:
        from scipy import stats

        check_name(name, filter(_scipy_family, vars(stats)), place, "a distribution of scipy.stats")
    shapes = re.findall(r"\w+", family.shapes or "")
    for key in table:
        check_name(key, ["args", *shapes, "loc", "scale"], place, f"a parameter of {name}")
    args = table.pop("args", [])
    if not isinstance(args, list) or any(type(value) not in (int, float) for value in (*args, *table.values())):
        _fail(place, f"the parameters of {name} must be numbers, and args a list of them")
    try:
        return family(*args, **table)
    except TypeError:
        _fail(place, f"{name} takes each of {[*shapes, 'loc']} once, and a scale if it is continuous")


def decode_object(table: dict[str, Any], place: str, implied: str | None) -> Any:
    """The object of a table, whose class is its `type` or else the `implied` one."""
    table = dict(table)
    if (name := table.pop("type", implied)) is None:
        if misspelt := [key for key in table if difflib.get_close_matches(key.casefold(), ["type"])]:
            _fail(place, f"{misspelt[0]!r} is not a key; did you mean 'type'?")
        _fail(place, "this table needs a `type`, such as 'Poisson', 'NoStockout' or 'FixedCommitment'")
    if isinstance(name, str) and name.startswith(_SCIPY):
        return _decode_scipy(name.removeprefix(_SCIPY), table, place)
    check_name(name, CLASSES, place, "a type")
    cls = _class(name)
    fields = _fields(cls)
    for key in table:
        check_name(key, [*fields, "type"], place, f"a key of {name}")
    for key, field in fields.items():
        if key not in table and default_of(field) is dataclasses.MISSING:
            _fail(place, f"{name} needs the key {key!r}")
    calendar = table.pop("calendar", None)
    arguments = {key: _decode(value, _within(place, key), _slot(cls, key)) for key, value in table.items()}
    try:
        if calendar not in (None, NONE):
            arguments["calendar"] = from_plain(calendar)
        return cls(**arguments)
    except (TypeError, ValueError, OverflowError) as error:
        _fail(place, str(error))


def _decode_dict(table: dict[str, Any], place: str, slot: _Slot) -> dict[Any, Any]:
    result, inner = {}, slot._replace(keys=slot.keys[1:])
    for text, value in table.items():
        try:
            key = text if slot.keys[0] is str else float(text)
        except ValueError:
            _fail(place, f"the key {text!r} must be a number")
        if key in result:
            _fail(place, f"the key {text!r} is given twice")
        if slot.keys[0] is float and isinstance(value, dict):
            _fail(place, 'a key with a decimal point needs quotes, as in "2.5" = 0.1')
        result[key] = _decode(value, f"{place}[{text!r}]", inner)
    return result


def _decode(value: Any, place: str, slot: _Slot) -> Any:
    if isinstance(value, list):
        return [
            entry if type(entry) in (int, float) else _decode(entry, _entry(place, position, entry), slot)
            for position, entry in enumerate(value, 1)
        ]
    if isinstance(value, dict):
        return _decode_dict(value, place, slot) if slot.keys else decode_object(value, place, slot.implied)
    return None if value == NONE and not slot.text else value
