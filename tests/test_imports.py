import subprocess
import sys

from stochplan_solvers._compile import compiled


def test_importing_registers_the_solver_and_loads_nothing_heavy():
    script = """
import sys, pyomo_stochplan, pyomo.environ as pyo
assert pyo.SolverFactory("stochplan").available()
print(sorted({"numba", "pandas", "scipy", "matplotlib", "networkx", "highspy"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_kernels_work_where_no_cache_can_be_written():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # it has no file, so numba finds no place for a cache
    assert compiled()(namespace["double"])(4) == 8
