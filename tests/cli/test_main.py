"""The command line also runs as a module."""

import subprocess
import sys


def test_python_runs_it_as_a_module():
    result = subprocess.run([sys.executable, "-m", "pyomo_stochplan.cli", "--help"], capture_output=True, check=True)
    assert b"backtest" in result.stdout
