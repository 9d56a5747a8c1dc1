"""Where the tails of distributions are cut. Each is an absolute probability."""

PMF_TAIL = 1e-14
"""What `pmf` may leave out of an endless upper tail, as its documentation promises."""
SUMMAND_TAIL = 1e-15
"""What one term of a sum may lose at either end. It is less than `PMF_TAIL`, since the losses add up over the terms."""
DENSITY_TAIL = 1e-11
"""What may lie outside the range over which a density is integrated. A quantile further out is lost to rounding."""
