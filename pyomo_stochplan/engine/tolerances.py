"""The tolerances that only the solving of programs needs. The general ones are in `pyomo_stochplan/_tolerances.py`."""

CANCELLATION = 1e-13
"""What is left of two numbers that should cancel, such as a cumulative demand and the stock that covers it."""
OBJECTIVE_ERROR = 1e-11
"""By how much two sums for the same solution's objective or load can differ."""
FINEST_GAP = 1e-10
"""The closest that HiGHS brings an LP to its optimum. A reduced cost of this share of the largest cost is zero."""
FINE_SOLVER_ERROR = 1e-9
"""The tightest tolerance that HiGHS gets for a whole program. It is hard on the solver unless numbers are near 1."""
NEAR_SOLVER_ERROR = 1e-8
"""Ten times that: what a result of such a solve may be off by, once it has been through some arithmetic."""
ROUGH_GAP = 1e-5
"""The gap of a step that only guides a heuristic, and whose result is not reported."""
FOREIGN_ERROR = 1e-5
"""How far a value may be off that comes from another solver. Those that report through files round each value."""
WHOLE = 1e-4
"""Absolute. An integer variable within this of a whole number is that number. Solvers allow 1e-5 at the most."""
