"""The tolerances of a dynamic policy's training. Costs are in a part's own units, in which they are near 1."""

COST_NOISE = 1e-5
"""Absolute. A cost this close to its bound has reached it, even where that cost is zero."""
TIE_BREAK = 1e-7
"""Absolute. It is added to the cost of each decision: far above the simplex method's error, and below any real cost."""
NO_SPARE_CAPACITY = 1e-6
"""In standard deviations of demand. Less than this is the error of the LP that finds the spare capacity."""
EMPTY_CELL = 1e-11
"""Absolute. A cell of demand that is less likely is dropped, since its mean is a quotient of two rounding errors."""
