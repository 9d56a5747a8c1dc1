"""Problems as plain tables, lists and numbers, and back.

A table's keys are its class's fields. What a field may hold is read from its annotation, so a new field needs no code
here, and a new class needs only its name in a list below. No other class is ever imported or called.
"""

from __future__ import annotations

import dataclasses
import difflib
import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pyomo_stochplan.demand.adapters import PerPeriod, SciPyDemand
from pyomo_stochplan.demand.base import Demand
from pyomo_stochplan.demand.parametric import Known
from pyomo_stochplan.errors import InputError, UnsupportedError

PROBLEMS = {
    "PlanningProblem": "problems.planning",
    "TwoStageProblem": "problems.two_stage",
    "SupplyChain": "problems.chain",
    "ContractProblem": "problems.contracting",
    "MakeToOrderProblem": "problems.make_to_order",
    "PushPullProblem": "problems.push_pull",
    "PeriodicPushPullProblem": "problems.periodic_push_pull",
    "NoBCProblem": "problems.no_bc",
}
_PARTS = {
    "demand.normal": "Normal",
    "demand.parametric": "Gamma NegativeBinomial Poisson",
    "demand.tabular": "Discrete Empirical Scenarios",
    "demand.fitted": "Fitted",
    "problems.service": "FillRate NoStockout SoftTarget",
    "problems.costs": "PiecewiseCost",
    "problems.items": "Item Resource Source",
    "problems.two_stage": "Stage",
    "problems.shipping": "CapacityOption FixedCommitment FlexibleCommitment Shipping",
    "problems.chain": "Lane",
}
CLASSES = PROBLEMS | {name: module for module, names in _PARTS.items() for name in names.split()}
"""The module of every class that a file may name."""

NONE = "none"
"""Stands for `None` among numbers, since TOML has no null."""
_SCIPY = "scipy.stats."


class _Slot(NamedTuple):
    """What a field holds.

    Attributes:
        implied: The class of its tables, if only one is possible; they then need no `type`.
        keys: The type of the keys of its dict, and of the dicts within that.
        text: Whether its strings are names or choices.
    """

    implied: str | None = None
    keys: tuple[str, ...] = ()
    text: bool = False


def _class(name: str) -> Any:
    return getattr(import_module(f"pyomo_stochplan.{CLASSES[name]}"), name)


@cache
def _fields(name: str) -> dict[str, tuple[dataclasses.Field[Any], _Slot]]:
    slots = {}
    for field in dataclasses.fields(_class(name)):
        annotation = str(field.type).replace("ByItem", "Mapping[str, Numbers]").replace("Site", "PlanningProblem")
        words = set(re.findall(r"\w+", re.sub(r"Mapping\[\w+", "", annotation)))
        classes = words & set(CLASSES)
        keys = tuple(re.findall(r"Mapping\[(\w+)", annotation))
        if field.init:
            slots[field.name] = field, _Slot(classes.pop() if len(classes) == 1 else None, keys, "str" in words)
    return slots


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _within(place: str, key: str) -> str:
    return f"{place}.{key}" if place else key


def _entry(place: str, position: int, name: Any) -> str:
    return f"{place}[{name!r}]" if isinstance(name, str) else f"{place}[{position}]"


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _encode_scipy(frozen: Any, place: str, none: Any) -> dict[str, Any]:
    family = getattr(frozen, "dist", None)
    if family is None or type(family) is not type(_scipy_family(family.name)):
        raise UnsupportedError(
            f"{place} cannot be saved: it is not a named distribution of scipy.stats. Use Discrete or Empirical"
        )
    parameters = ({"args": frozen.args} if frozen.args else {}) | frozen.kwds
    return {"type": _SCIPY + family.name} | encode(parameters, place, none)


def _encode_object(value: Any, place: str, none: Any, implied: str | None) -> dict[str, Any]:
    name = type(value).__name__
    if name not in CLASSES or _class(name) is not type(value):
        if isinstance(value, Demand):
            reason = f"{name} is a Demand class of your own. Use Scenarios(demand.sample(periods, paths)) in its place"
        elif callable(value) and not dataclasses.is_dataclass(value):
            reason = "it is a function, and a file holds no code. Use a PiecewiseCost, or set it after loading"
        else:
            reason = f"the file format has no class {type(value).__module__}.{name}"
        raise UnsupportedError(f"{place or 'this'} cannot be saved: {reason}")
    table = {} if name == implied else {"type": name}
    for key, (field, slot) in _fields(name).items():
        content, default = encode(getattr(value, key), _within(place, key), none, slot), _default(field)
        named = isinstance(content, str) and getattr(value, key) != default  # a name may be "none"
        if default is dataclasses.MISSING or named or content != encode(default, place, none, slot):
            table[key] = content
    return table


def encode(value: Any, place: str, none: Any, slot: _Slot | None = None) -> Any:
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
        return {str(encode(key, place, none)): encode(own, f"{place}[{key!r}]", none) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [
            encode(own, place if type(own) is float else _entry(place, k, getattr(own, "name", None)), none, slot)
            for k, own in enumerate(value, 1)
        ]
    return _encode_object(value, place, none, slot.implied if slot else None)


def _fail(place: str, message: str) -> NoReturn:
    raise InputError(f"{place}: {message}" if place else message)


def check_name(name: Any, valid: Iterable[str], place: str, kind: str) -> None:
    """Refuse a key or type that is not `valid`, and name the nearest one."""
    if not isinstance(name, str) or name not in (valid := list(valid)):
        folded = {own.casefold(): own for own in valid}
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
        for key in table:
            if difflib.get_close_matches(key.casefold(), ["type"]):
                _fail(place, f"{key!r} is not a key; did you mean 'type'?")
        _fail(place, "this table needs a `type`, such as 'Poisson', 'NoStockout' or 'FixedCommitment'")
    if isinstance(name, str) and name.startswith(_SCIPY):
        return _decode_scipy(name.removeprefix(_SCIPY), table, place)
    check_name(name, CLASSES, place, "a type")
    fields = _fields(name)
    for key in table:
        check_name(key, [*fields, "type"], place, f"a key of {name}")
    for key, (field, _) in fields.items():
        if key not in table and _default(field) is dataclasses.MISSING:
            _fail(place, f"{name} needs the key {key!r}")
    arguments = {key: _decode(value, _within(place, key), fields[key][1]) for key, value in table.items()}
    try:
        return _class(name)(**arguments)
    except (TypeError, ValueError, OverflowError) as error:
        _fail(place, str(error))


def _decode_dict(table: dict[str, Any], place: str, slot: _Slot) -> dict[Any, Any]:
    result, inner = {}, slot._replace(keys=slot.keys[1:])
    for text, value in table.items():
        try:
            key = text if slot.keys[0] == "str" else float(text)
        except ValueError:
            _fail(place, f"the key {text!r} must be a number")
        if key in result:
            _fail(place, f"the key {text!r} is given twice")
        if slot.keys[0] == "float" and isinstance(value, dict):
            _fail(place, 'a key with a decimal point needs quotes, as in "2.5" = 0.1')
        result[key] = _decode(value, f"{place}[{text!r}]", inner)
    return result


def _decode(value: Any, place: str, slot: _Slot) -> Any:
    if isinstance(value, list):
        return [
            own
            if type(own) in (int, float)
            else _decode(own, _entry(place, k, own.get("name") if isinstance(own, dict) else None), slot)
            for k, own in enumerate(value, 1)
        ]
    if isinstance(value, dict):
        return _decode_dict(value, place, slot) if slot.keys else decode_object(value, place, slot.implied)
    return None if value == NONE and not slot.text else value
