import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from pytest import approx
from scipy import integrate, stats

import pyomo_stochplan as sp
from instances import generators
from pyomo_stochplan.demand.adapters import as_demand
from support import single

COV = [[9, 4, -2], [4, 16, 3], [-2, 3, 4]]
DEMANDS = {
    "normal": sp.Normal([10, 20, 5], 3),
    "correlated": sp.Normal(10, cov=COV),
    "falling cumulative sd": sp.Normal.from_cumulative([10, 20, 30], [3, 5, 4]),
    "poisson": sp.Poisson(10),
    "poisson with a zero": sp.Poisson([3, 0, 40]),
    "negative binomial": sp.NegativeBinomial(4, 30),
    "varying negative binomial": sp.NegativeBinomial([4, 9, 2], [30, 9, 3]),
    "gamma": sp.Gamma(10, 6),
    "varying gamma": sp.Gamma([10, 2, 7], [3, 4, 0]),
    "discrete": sp.Discrete({0: 0.7, 2.5: 0.2, 10: 0.1}),
    "empirical": sp.Empirical([np.pi, 1, 1, np.e, 9.5]),
    "scenarios": sp.Scenarios([[1, 2, 3], [5, 5, 9], [0, 0, 0], [2, 8, 1]]),
    "lognormal": as_demand(stats.lognorm(0.6, scale=10)),
    "binomial": as_demand(stats.binom(12, 0.3)),
    "shifted poisson": as_demand(stats.poisson(3, loc=2)),
    "varying uniform": as_demand(stats.uniform([0, 5, 1], 4)),
    "mixed": as_demand([sp.Poisson(4), 3, sp.Normal(10, 2)]),
}
every = pytest.mark.parametrize("demand", DEMANDS.values(), ids=DEMANDS)


@every
def test_figures_agree_with_sampling(demand):
    paths = 100_000
    drawn = demand.sample(3, paths, seed=0)
    total = drawn.cumsum(axis=1)
    assert demand.expected(3) == approx(drawn.mean(axis=0), abs=5 * drawn.std() / paths**0.5)
    for level in (0.2, 0.6, 0.95):
        supply = demand.quantile(level, 3)
        assert (demand.cdf(supply) >= level - 1e-9).all()
        assert (demand.cdf(supply - 1e-3) < level).all()
        assert demand.cdf(supply) == approx((total <= supply + 1e-9).mean(axis=0), abs=0.008)
        short = np.maximum(total - supply - 0.3, 0)
        assert demand.expected_shortage(supply + 0.3) == approx(
            short.mean(axis=0), abs=5 * short.std() / paths**0.5 + 1e-9
        )


@every
def test_values_are_frozen_and_seeds_repeat(demand):
    copy = pickle.loads(pickle.dumps(demand))
    assert copy == demand
    assert np.array_equal(copy.sample(3, 5, seed=1), demand.sample(3, 5, seed=1))
    assert demand.after(1).expected(2) == approx(demand.expected(3)[1:])
    assert demand.cdf(np.ones((4, 2, 3))).shape == (4, 2, 3)


@pytest.mark.parametrize(
    ("demand", "total"),
    [
        (sp.Poisson(10), stats.poisson(30)),
        (sp.Poisson(1e6), stats.poisson(3e6)),
        (sp.NegativeBinomial(4, 20), stats.nbinom(3, 0.2)),
        (sp.Gamma(10, 5), stats.gamma(12, scale=2.5)),
        (sp.Normal(10, cov=COV), stats.norm(30, np.sum(COV) ** 0.5)),
        (DEMANDS["binomial"], stats.binom(36, 0.3)),
        (as_demand(stats.uniform()), stats.irwinhall(3)),
    ],
)
def test_sums_with_a_known_law(demand, total):
    for level in (0.01, 0.5, 0.95, 0.9999):
        assert demand.quantile(level, 3)[2] == approx(total.ppf(level), rel=1e-5)
    supply = total.ppf(0.8) + 0.25
    if hasattr(total, "pmf") and hasattr(total.dist, "_pmf"):
        values = np.arange(np.ceil(supply), total.isf(1e-15))
        shortage = (values - supply) @ total.pmf(values)
    else:
        shortage = integrate.quad(total.sf, supply, total.ppf(1 - 1e-13))[0]
    assert demand.expected_shortage([supply] * 3)[2] == approx(shortage, rel=1e-5)


def test_gammas_of_different_scales_against_quadrature():
    first, second = stats.gamma(4, scale=2.5), stats.gamma(0.25, scale=8)
    supply = sp.Gamma([10, 2], [5, 4]).quantile(0.95, 2)[1]
    assert integrate.quad(lambda x: first.pdf(x) * second.cdf(supply - x), 0, supply)[0] == approx(0.95, abs=1e-5)


@given(generators)
def test_discrete_sums_against_enumeration(rng):
    values = np.unique(np.round(rng.uniform(0, 20, 4), rng.choice([0, 1, 12])))
    table = dict(zip(values, rng.dirichlet(np.ones(len(values)))))
    sums, weights = np.array([(sum(c), np.prod([table[v] for v in c])) for c in itertools.product(table, repeat=3)]).T
    level, order = rng.uniform(0.05, 0.99), np.argsort(sums)
    demand = sp.Discrete(table)
    assert demand.quantile(level, 3)[2] == approx(sums[order][np.searchsorted(weights[order].cumsum(), level)])
    assert demand.expected_shortage([25.3] * 3)[2] == approx(np.maximum(sums - 25.3, 0) @ weights)


def test_a_level_that_a_cdf_reaches_exactly():
    assert sp.Discrete({0: 0.7, 1: 0.2, 2: 0.1}).quantile(0.9, 1) == [1]


@pytest.mark.parametrize(
    ("demand", "law"),
    [(sp.Poisson(300), stats.poisson(300)), (sp.NegativeBinomial(2, 200), stats.nbinom(2 / 99, 0.01))],
)
def test_pmf(demand, law):
    values, chances = demand.pmf()
    assert chances == approx(law.pmf(values), rel=1e-9)
    assert law.sf(values[-1]) < 1e-13


@pytest.mark.parametrize("family", [(stats.poisson, sp.Poisson(5)), (stats.gamma, sp.Gamma(5, 5**0.5))])
@pytest.mark.parametrize("service", [sp.NoStockout(0.9), sp.FillRate(0.9)])
def test_a_subclass_needs_three_methods(family, service):
    law, built_in = family

    class Own(sp.Demand):
        def expected(self, periods):
            return np.full(periods, 5.0)

        def cdf(self, supply):
            return law.cdf(supply, 5 * np.arange(1, np.shape(supply)[-1] + 1))

        def sample(self, periods, paths=1, seed=None):
            return law.rvs(5, size=(paths, periods), random_state=seed)

    own, theirs = (sp.solve(single(demand, 2, service=service)) for demand in (Own(), built_in))
    assert own.inventory.supply.tolist() == approx(theirs.inventory.supply.tolist())
    assert own.expected_cost == approx(theirs.expected_cost)
    assert sp.simulate(own.problem, own, seed=0).cost.mean == approx(own.expected_cost / 2, rel=0.1)
    with pytest.raises(sp.UnsupportedError, match="define its `after`"), pytest.warns(sp.ServiceWarning):
        sp.simulate(own.problem, sp.RollingHorizon(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Normal(10), "either sd or cov"),
        (lambda: sp.Normal([1, 2], [1, 2, 3]), "mean has 2 and sd has 3"),
        (lambda: sp.Normal(1, -1), "sd must not be negative"),
        (lambda: sp.Normal(1, cov=[[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: sp.Normal(1, cov=[[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: sp.Normal.from_cumulative([5, 4], [1, 2]), "must not fall"),
        (lambda: sp.Poisson([1, np.inf]), "period 2 must be finite"),
        (lambda: sp.NegativeBinomial(5, 4), "at least the mean"),
        (lambda: sp.Gamma(0, 1), "sd must be zero"),
        (lambda: sp.Discrete({1: 0.5, 2: 0.4}), "sum to 1"),
        (lambda: sp.Empirical([1, np.nan]), "observation 2 is missing"),
        (lambda: sp.Scenarios([[1, 2], [3]]), "one length"),
        (lambda: sp.Scenarios([[1, 2], [3, np.nan]]), "path 2 in period 2"),
        (lambda: as_demand(stats.cauchy()), "finite variance"),
        (lambda: as_demand(stats.poisson), "frozen"),
        (lambda: sp.Poisson([1, 2]).quantile(0.5, 3), "describes 2 periods"),
        (lambda: sp.Poisson(1).quantile(95, 3), "write 0.95"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sp.InputError, match=message):
        make()


def test_no_demand_keeps_its_probability_on_a_grid():
    demand = sp.Empirical(np.append(np.zeros(900), np.random.default_rng(0).gamma(2, 5, 100)))
    assert demand.cdf(np.zeros(6)) == pytest.approx(0.9 ** np.arange(1, 7), abs=1e-4)
    assert demand.quantile(0.1, 6).tolist() == [0] * 6


@pytest.mark.parametrize(
    "frozen",
    [stats.binom(10, 0.3, loc=0.1), stats.poisson(3, 0.5), stats.rv_discrete(values=([0.5, 2.5], [0.5, 0.5]))(loc=0.1)],
)
def test_a_discrete_scipy_distribution_keeps_a_fractional_shift(frozen):
    demand = sp.Item("x", frozen).demand
    assert np.dot(*demand.pmf()) == pytest.approx(frozen.mean())
    assert demand.sample(1, 40_000, 0).mean() == pytest.approx(frozen.mean(), abs=0.03)
