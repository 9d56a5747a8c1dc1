"""Production planning under random demand, as Pyomo blocks.

The public API is the names in `__init__.pyi`. Each is imported on first use, which keeps this import cheap.
"""

import sys
from types import ModuleType

import lazy_loader

from pyomo_stochplan.solving import plugin as _plugin  # noqa: F401  (registers SolverFactory("stochplan"))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _Package(ModuleType):
    """Importing the folder `report` must not replace the function `report`."""

    def __setattr__(self, name: str, value: object) -> None:
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
