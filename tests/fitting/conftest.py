import importlib
import sys
from pathlib import Path

import pytest


def _benchmark_module(name):
    sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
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
