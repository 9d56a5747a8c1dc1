"""Loading a problem family's side of a verb on first use."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec


def load_family(layer: str, problem_type: type) -> None:
    """Import `<layer>/x.py` for a problem defined in `problems/x.py`, which registers it with that layer's verbs."""
    for cls in problem_type.__mro__:
        package, _, family = cls.__module__.rpartition(".")
        module = f"pyomo_stochplan.{layer}.{family}"
        if package == "pyomo_stochplan.problems" and find_spec(module):
            import_module(module)
