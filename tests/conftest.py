import copy
import importlib
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Hypothesis also draws the constants that it finds in whichever of our modules are loaded. Its examples would then
# change with every edit and with the order of the tests, and a failure could not be repeated. No setting stops this.
if hasattr(providers, "_get_local_constants") and hasattr(providers, "_local_constants"):
    _NO_CONSTANTS = copy.deepcopy(providers._local_constants)
    providers._get_local_constants = lambda: _NO_CONSTANTS


def _benchmark_module(name):
    sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
    try:
        return importlib.import_module(name)
    finally:
        sys.path.pop(0)


@pytest.fixture(scope="session")
def synthetic():
    return _benchmark_module("histories").synthetic


@pytest.fixture(scope="session")
def calibration():
    return _benchmark_module("calibration")
