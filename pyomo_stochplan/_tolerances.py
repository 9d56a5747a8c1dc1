"""Every tolerance of the library, with the reason for its size. The kernels have theirs in `stochplan_solvers`.

A tolerance is relative to the size of what is compared, unless it says otherwise.
"""

# Floating-point arithmetic. A float has about 16 significant digits.

TINY = 1e-300
"""Absolute. It stands in for zero in a divisor or a logarithm, and is below any number that data can give."""
LAST_DIGIT = 2e-16
"""What one operation can lose."""
FLOAT_ERROR = 1e-14
"""What a few dozen operations can lose."""
SUM_ERROR = 1e-12
"""What a sum over thousands of periods, items or paths can lose."""
RECURSION_ERROR = 1e-11
"""What the values of a dynamic program can lose. Actions whose values differ by less are tied."""
SAME = 1e-9
"""Two results that were worked out in different ways are equal within this. So are two costs that tie."""

# Probabilities. These are all absolute.

NEGLIGIBLE_CHANCE = 1e-16
"""An outcome that is less likely is dropped, since adding its chance to 1 changes nothing."""
TAIL_CHANCE = 1e-13
"""What may be cut off the tail of a distribution: small enough to leave ten digits of an expectation right."""
RARE_CHANCE = 1e-6
"""A state that is less likely says nothing about where a search should begin."""
CHANCES_SUM_ERROR = 1e-6
"""How far from 1 the probabilities that a user gives may add up. They are often typed with six decimals."""
GRID_SERVICE_ERROR = 2e-5
"""The error of a service that is worked out on a grid of stock levels. A miss by less is not reported."""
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
TRUCK_ERROR = 1e-8
"""A load may exceed its trucks by this share of a truck, since a solver's plan fills them to the last digit."""
SMALLEST_SCALE = 1e-6
"""Absolute. It stands in for the size of quantities that are all zero, where something is measured by that size."""

# Gaps between a cost and its bound.

PLAN_GAP = 1e-6
"""The default for a plan. A solver's own errors leave little room below it."""
POLICY_GAP = 1e-8
"""The default for the policy of a Markov decision model, where each further digit costs only a few iterations."""
SMALLEST_GAP = 1e-10
"""A smaller gap cannot be proved, since the recursions lose as much."""
SMALLEST_OBJECTIVE = 1e-10
"""Absolute. It stands in for an objective of zero when a gap is worked out, as it does in the common solvers."""
