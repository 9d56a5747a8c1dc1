"""Every tolerance of the library, with the reason for its size. The kernels have theirs in `stochplan_solvers`.

A tolerance is relative to the size of what is compared, unless it says otherwise.
"""

# Floating-point arithmetic. A float has about 16 significant digits.

TINY = 1e-300
"""Absolute. It stands in for zero in a divisor or a logarithm, and is below any number that data can give."""
LAST_DIGIT = 2e-16
"""What one operation can lose."""
FFT_NOISE = 4e-16
"""The results of a fast Fourier transform are off by about this share of the largest."""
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
PMF_TAIL = 1e-14
"""What `pmf` may leave out of an endless upper tail, as its documentation promises."""
SUMMAND_TAIL = 1e-15
"""What one term of a sum may lose at either end. It is less than `PMF_TAIL`, since the losses add up over the terms."""
DENSITY_TAIL = 1e-11
"""What may lie outside the range over which a density is integrated. A quantile further out is lost to rounding."""
LOT_TAIL = 1e-9
"""No plan supplies a demand that has a smaller chance than this, so a big M need not allow for it."""
EXTREME_LEVEL = 1e-6
"""Quantiles are taken no nearer than this to 0 or 1, where they may be infinite or inaccurate."""
NEGLIGIBLE_RETURN = 1e-8
"""The largest chance, of leaving a grid and coming back into its inner half, at which that grid is still used."""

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
CANCELLATION = 1e-13
"""What is left of two numbers that should cancel, such as a cumulative demand and the stock that covers it."""
OBJECTIVE_ERROR = 1e-11
"""By how much two sums for the same solution's objective or load can differ."""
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
LATTICE_SLACK = 1e-5
"""The share of a whole step by which a bound may be missed, which covers every rounding error in the sums."""
LEAST_VIOLATION = 1e-2
"""A cut that is broken by less than this share of a period's demand, or of a truck, slows an LP more than it helps."""
CHORD, SHORTEST_CHORD = 1e-8, 1e-10
"""A slope is that of a chord over this share of the argument, plus that share of the scale. A shorter one is noise."""

# Gaps between a cost and its bound.

DEFAULT_GAP = 1e-6
"""The default for a plan. A solver's own errors leave little room below it."""
POLICY_GAP = 1e-8
"""The default for the policy of a Markov decision model, where each further digit costs only a few iterations."""
FINEST_GAP = 1e-10
"""The closest that HiGHS or a recursion comes to an optimum. A reduced cost of this share of the largest is zero."""
SMALLEST_OBJECTIVE = 1e-10
"""Absolute. It stands in for an objective of zero when a gap is worked out, as it does in the common solvers."""

# A dynamic policy's training, in units in which costs are near 1.

COST_NOISE = 1e-5
"""Absolute. A cost this close to its bound has reached it, even where that cost is zero."""
TIE_BREAK = 1e-7
"""Absolute. It is added to the cost of each decision: far above the simplex method's error, and below any real cost."""
NO_SPARE_CAPACITY = 1e-6
"""In standard deviations of demand. Less than this is the error of the LP that finds the spare capacity."""
EMPTY_CELL = 1e-11
"""Absolute. A cell of demand that is less likely is dropped, since its mean is a quotient of two rounding errors."""
