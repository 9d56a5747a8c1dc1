import subprocess
import sys


def test_importing_registers_the_solver_and_loads_nothing_heavy():
    script = """
import sys, pyomo_stochplan, pyomo.environ as pyo
assert pyo.SolverFactory("stochplan").available()
print(sorted({"numba", "pandas", "scipy", "matplotlib", "networkx", "highspy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"
