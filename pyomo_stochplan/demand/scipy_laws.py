"""SciPy's two kinds of distribution behind one interface, and recognising those that have a closed form."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from pyomo_stochplan._checks import Array
from pyomo_stochplan._tolerances import SAME
from pyomo_stochplan.demand.arithmetic.closed_forms import GammaLaw, Law, NegativeBinomialLaw, NormalLaw, PoissonLaw
from pyomo_stochplan.demand.builtin import BuiltIn
from pyomo_stochplan.demand.normal import Normal
from pyomo_stochplan.demand.parametric import Gamma, NegativeBinomial, Poisson

Frozen: TypeAlias = Any
"""What has the methods of a frozen distribution such as `scipy.stats.poisson(10)`. SciPy has no type for it."""

_FAMILIES: dict[str | None, type] = {
    "norm": NormalLaw,
    "gamma": GammaLaw,
    "poisson": PoissonLaw,
    "nbinom": NegativeBinomialLaw,
}
_PROBES = np.array([-5, -3, -2, -1, -0.5, -0.1, 0, 0.3, 0.7, 1.2, 2, 3, 5, 8])
"""Where two cdfs are compared, in standard deviations from the mean."""


class _Continuous:
    """A random variable such as `scipy.stats.Logistic()`, with the methods of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.mean, self.var, self.std = variable.mean, variable.variance, variable.standard_deviation
        self.support, self.cdf, self.ppf, self.isf = variable.support, variable.cdf, variable.icdf, variable.iccdf

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Array:
        return self.variable.sample(size, rng=random_state)

    def __repr__(self) -> str:
        return str(self.variable)

    def __reduce__(self) -> tuple[type[_Continuous], tuple[object]]:
        return type(self), (self.variable,)


class _Discrete(_Continuous):
    def pmf(self, values: Array) -> Array:
        return self.variable.pmf(values)


def is_scipy(value: object) -> bool:
    """Whether this is a distribution of SciPy's, of either kind."""
    return (hasattr(value, "rvs") and hasattr(value, "ppf")) or (hasattr(value, "icdf") and hasattr(value, "sample"))


def as_frozen(distribution: Any) -> Frozen:
    """The frozen distribution itself, or one that stands for a random variable of SciPy's newer kind."""
    if hasattr(distribution, "rvs"):
        return distribution
    from scipy import stats

    if type(distribution) is getattr(stats, "Binomial", None):
        return stats.binom(np.asarray(distribution.n, dtype=int)[()], distribution.p)
    if type(distribution) is getattr(stats, "Uniform", None):
        return stats.uniform(distribution.a, distribution.b - distribution.a)
    with np.errstate(all="ignore"):
        quartiles = [distribution.icdf(level) for level in (0.25, 0.5, 0.75)]
        discrete = all(np.isinf(distribution.pdf(quartile)).all() for quartile in quartiles)
    return _Discrete(distribution) if discrete else _Continuous(distribution)


def family_name(frozen: Frozen) -> str | None:
    """The name in `scipy.stats` of a distribution's family, unless the family is somebody's own."""
    from scipy import stats

    family = getattr(frozen, "dist", None)
    return family.name if family is not None and type(family) is type(vars(stats).get(family.name)) else None


def closed_form_of(frozen: Frozen, mean: Array, variance: Array) -> BuiltIn | None:
    """The built-in demand that has the same support and the same cdf, if there is one."""
    sd, (low, high) = np.sqrt(variance), frozen.support()
    points = mean + np.multiply.outer(_PROBES, sd)

    def matches(law: Law, at: Array) -> bool:
        if family := _FAMILIES.get(family_name(frozen)):
            return type(law) is family  # without a comparison, which huge parameters would defeat
        return np.allclose(frozen.cdf(at), law.cdf(at), rtol=0, atol=SAME)

    if not np.isinf(high).all():
        return None
    if np.isinf(low).all():
        return Normal(mean, sd) if matches(NormalLaw(mean, sd), points) else None
    if np.any(low != 0):
        return None
    if not hasattr(frozen, "pmf"):
        return Gamma(mean, sd) if matches(GammaLaw(mean, variance / mean), points) else None
    if matches(PoissonLaw(mean), np.floor(points)):
        return Poisson(mean)
    if (variance > mean).all() and matches(NegativeBinomialLaw(mean, variance / mean), np.floor(points)):
        return NegativeBinomial(mean, variance)
    return None
