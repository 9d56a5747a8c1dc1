"""Production planning under random demand, as Pyomo blocks.

The public API is the names in `__init__.pyi`. Each is imported on first use, which keeps this import cheap.
"""

import lazy_loader

from pyomo_stochplan.solving.plugin import factory as _factory  # noqa: F401  (registers SolverFactory("stochplan"))

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
