"""Every tolerance of the library, with the reason for its size. The kernels have theirs in `stochplan_solvers`.

A tolerance is relative to the size of what is compared, unless it says otherwise.
"""

# Floating-point arithmetic. A float has about 16 significant digits.

TINY = 1e-300
"""Absolute. It stands in for zero in a divisor or a logarithm, and is below any number that data can give."""
FLOAT_ERROR = 1e-14
"""What a few dozen operations can lose."""
SUM_ERROR = 1e-12
"""What a sum over thousands of periods, items or paths can lose."""
SAME = 1e-9
"""Two results that were worked out in different ways are equal within this. So are two costs that tie."""

# Probabilities. These are all absolute.

NEGLIGIBLE_CHANCE = 1e-16
"""An outcome that is less likely is dropped, since adding its chance to 1 changes nothing."""
TAIL_CHANCE = 1e-13
"""What may be cut off the tail of a distribution: small enough to leave ten digits of an expectation right."""
LEVEL_SLACK = 1e-12
"""A cdf this close below a level counts as reaching it, so that 0.7 + 0.2 reaches 0.9."""
SERVICE_SLACK = 1e-10
"""A service this close below its target meets it. It is an average over many periods and states, each rounded."""

# Quantities and solvers.

NOTHING = 1e-9
"""Absolute. A quantity up to this is zero, and pays no fixed cost."""
SOLVER_ERROR = 1e-7
"""How far an LP solver may miss a row or a bound. It is the default feasibility tolerance of HiGHS."""
PLAN_ERROR = 1e-6
"""How far a plan may miss a limit or a whole number and still be accepted. It is ten times a solver's own error."""
