"""Every tolerance of the kernels, with the reason for its size. Each is relative, unless it says otherwise."""

# Floating-point arithmetic.

TINY = 1e-300
"""Absolute. It stands in for zero in a divisor."""
UNDERFLOW = 1e-30
"""Absolute. A smaller probability is dropped from a recursion, which would else slow down on subnormal numbers."""
FFT_NOISE = 4e-16
"""The results of a fast Fourier transform are off by about this share of the largest."""
LAST_DIGITS = 1e-15
"""What a few operations can lose."""
FLOAT_ERROR = 1e-14
"""What a few dozen operations can lose."""
ROUNDING = 1e-12
"""What a long sum can lose. Two costs or levels that differ by less are equal, so rounding calls for no order."""
FFT_TIE = 1e-11
"""Two expected costs that come from convolutions are tied within this."""
NOTHING = 1e-10
"""A quantity up to this is zero, in units in which quantities are near 1."""

# Probabilities. These are all absolute.

NEGLIGIBLE_WEIGHT = 1e-18
"""A term of a distribution that is below this share of the mode changes no digit of any sum."""
NEGLIGIBLE_CHANCE = 1e-17
"""A state that is less likely is dropped. Even all such states together leave ten digits of a cost right."""
ALIASING = 1e-13
"""The factor by which a damped transform shrinks the terms that wrap around."""
SETTLED = 1e-13
"""A distribution is stationary once a step changes it by less than this in all."""
CHANCES_SUM_ERROR = 1e-6
"""How far from 1 the probabilities that are given may add up."""

# Optimisation.

DEFAULT_GAP = 1e-6
"""The gap at which a plan is optimal, as for the general model."""
RIDGE = 1e-10
"""It is added to the diagonal of a nearly singular system, when the last steps of an iteration are mixed."""
LEAST_GAIN = 1e-7
"""A cut must raise the estimate by this share, to be worth its room."""

# The simplex method of a period's program, whose numbers are near 1. These are all absolute.

FEASIBLE = 1e-9
"""A constraint that is missed by less holds."""
NEARLY_FEASIBLE = 1e-6
"""A miss that no pivot can mend is rounding error up to this. So is the distance to a whole number."""
LEAST_PIVOT = 1e-9
"""A smaller pivot would leave too few digits of the inverse."""
DUAL_SLACK = 1e-12
"""A multiplier up to this is zero."""
DUAL_ERROR = 1e-9
"""How far the multipliers may miss the cost and still prove a bound."""
