import importlib
import pkgutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import pyomo_stochplan
import stochplan_solvers

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Hypothesis also draws the numbers that it finds in whichever of our modules are loaded. With all of them loaded, its
# examples do not depend on the order of the tests, so a failure can be repeated.
for package in (pyomo_stochplan, stochplan_solvers):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)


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
