"""The solvers themselves: HiGHS, and any other that Pyomo knows."""
