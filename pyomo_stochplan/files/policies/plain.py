"""Numbers, labels, arrays and tables as the plain values of a policy's file. `entries.py` reads them back."""

from __future__ import annotations

import base64
import json
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyomo_stochplan._checks import Array
from pyomo_stochplan.errors import UnsupportedError

ARRAY_TYPES = {"real": "<f8", "integer": "<i8", "flag": "u1"}
"""How the entries of each type of array are stored."""
_TYPE_OF_KIND = {"f": "real", "i": "integer", "u": "integer", "b": "flag"}


def present(**fields: Any) -> dict[str, Any]:
    """A table of those fields that have a value, since TOML has no null."""
    return {name: value for name, value in fields.items() if value is not None}


def plain_number(value: float) -> float | str:
    """A number, or `"inf"`, `"-inf"` or `"nan"`, for which JSON has none."""
    return float(value) if math.isfinite(value) else str(float(value))


def plain_label(label: Any) -> Any:
    """A name or an index: text and numbers as they are, a tuple as a list, and `None` as an empty table."""
    label = label.item() if isinstance(label, np.generic) else label
    if label is None:
        return {}
    if isinstance(label, tuple):
        return [plain_label(part) for part in label]
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    raise UnsupportedError(
        f"the label {label!r:.60} cannot be saved: a file holds only text, numbers and tuples of them"
    )


def plain_array(values: Array) -> dict[str, Any]:
    """An array's type, its shape, and its entries in row-major order as little-endian bytes."""
    kind = _TYPE_OF_KIND[values.dtype.kind]
    stored = np.ascontiguousarray(values, dtype=ARRAY_TYPES[kind]).tobytes()
    return {"type": kind, "shape": list(values.shape), "base64": base64.b64encode(stored).decode("ascii")}


def plain_matrix(matrix: sparse.csr_array) -> dict[str, Any]:
    """A sparse matrix's entries. Its shape follows from what it is."""
    entries = matrix.tocoo()
    columns = {"rows": entries.row, "columns": entries.col, "values": entries.data.astype(float)}
    return {name: plain_array(values) for name, values in columns.items()}


def _plain_column(column: pd.Series) -> dict[str, Any]:
    if column.name == "date":  # it follows from the period and the calendar
        return {"type": "date"}
    values = column.tolist()
    if column.dtype.kind == "f":
        return {"type": "real", "values": [plain_number(value) for value in values]}
    if column.dtype.kind in "iu":
        return {"type": "integer", "values": values}
    return {"type": "label" if column.dtype == object else "text", "values": [plain_label(value) for value in values]}


def plain_table(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's columns, each with its name, its type and its values."""
    return [{"name": str(name)} | _plain_column(column) for name, column in table.items()]


def as_json(value: Any, indent: str = "") -> str:
    """JSON with a line for each key, in which a list of numbers or names stays on one line."""
    inner = f"{indent}  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{as_json(key)}: {as_json(entry, inner)}" for key, entry in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict) and value[0]:
        return "[\n" + ",\n".join(inner + as_json(entry, inner) for entry in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
