"""The generator that simulations get has NumPy's laws, whatever the design."""

import numpy as np
import pytest
from scipy import stats

from tests.opened import evaluator_for
from varred_core.draws import quantiles
from varred_core.draws.sites import Layout
from varred_core.laws.points import Points
from varred_core.models.simulation import Simulation
from varred_core.probing.calling.simulations import Tracer
from varred_core.statistics.evidence import REFUTES, same_law

ROWS = 4000
INVERTED = {
    "random": (),
    "uniform": (2, 5),
    "standard_normal": (),
    "normal": (1, 2),
    "lognormal": (0.5, 0.7),
    "standard_exponential": (),
    "exponential": (3,),
    "weibull": (1.7,),
    "pareto": (4,),
    "rayleigh": (2,),
    "power": (3,),
    "triangular": (1, 2, 6),
    "gumbel": (1, 2),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "standard_cauchy": (),
    "standard_gamma": (0.4,),
    "gamma": (2.5, 3),
    "chisquare": (3,),
    "beta": (0.7, 3),
    "standard_t": (5,),
    "poisson": (14.5,),
    "binomial": (40, 0.7),
    "negative_binomial": (3, 0.4),
    "geometric": (0.2,),
    "integers": (3, 9),
}
PASSED_ON = {
    "f": (5, 9),
    "wald": (1, 2),
    "vonmises": (0, 2),
    "zipf": (4,),
    "hypergeometric": (7, 9, 5),
}


def drawn(function, *, vectorized):
    """ROWS draws through points, and the points."""
    evaluator = evaluator_for(10**6)
    simulation = Tracer(evaluator).trace(Simulation(function, "The model", vectorized)).finished()
    rng = np.random.default_rng(2)
    points = Points.random(rng, ROWS, simulation.dimension)
    return np.asarray(simulation.evaluate(points, rng)[0]["value"], float), points


def steered():
    simulation = Simulation(print, "The model", vectorized=False)
    return simulation.replication(np.random.default_rng(1), 1, Layout(), {}).rng


def assert_same_law(ours, numpys):
    assert ours.shape == numpys.shape
    for a, b in zip(ours.reshape(ROWS, -1).T, numpys.reshape(ROWS, -1).T, strict=True):
        assert same_law(a, b) < REFUTES


def by_numpy(function):
    rng = np.random.default_rng(3)
    return np.array([function(rng) for _ in range(ROWS)], float)


@pytest.mark.parametrize(("method", "arguments"), (INVERTED | PASSED_ON).items())
def test_each_method_has_numpys_law_in_every_form_of_call(method, arguments):
    def call(rng, **size):
        return getattr(rng, method)(*arguments, **size)

    reference = by_numpy(call)
    one, points = drawn(call, vectorized=False)
    assert_same_law(one, reference)
    assert_same_law(drawn(lambda rng: call(rng, size=(2, 3))[1, 2], vectorized=False)[0], reference)
    assert_same_law(drawn(lambda rng, n: call(rng, size=(2, n))[1], vectorized=True)[0], reference)
    if method in INVERTED:
        assert stats.spearmanr(one, points.uniforms[:, 0]).statistic > 0.7
        generator = steered()
        assert type(call(generator)) is type(call(np.random.default_rng(1)))
        assert call(generator, size=()).shape == ()
        assert call(generator, size=2).dtype == call(np.random.default_rng(1), size=2).dtype


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name, arguments in INVERTED.items() if arguments])
def test_array_parameters_broadcast_as_in_numpy(method):
    first, *rest = INVERTED[method]

    def call(rng):
        return getattr(rng, method)([first, first + (1 if method != "geometric" else 0.5)], *rest)

    assert_same_law(drawn(call, vectorized=False)[0], by_numpy(call))


CALLS = {
    "choice": lambda rng: rng.choice([3, 5, 9]),
    "choice with p": lambda rng: rng.choice(4, p=[0.1, 0, 0.6, 0.3]),
    "choice of rows": lambda rng: rng.choice([[1, 2], [3, 4]], size=3, p=[0.2, 0.8]),
    "without replacement": lambda rng: rng.choice(5, 2, replace=False),
    "endpoint": lambda rng: rng.integers(3, endpoint=True),
    "small integers": lambda rng: rng.integers(9, size=2, dtype=np.uint8),
    "joint normal": lambda rng: (
        rng.multivariate_normal([1, 2], [[2, -1], [-1, 1]]) @ [[1, 1], [0, 1]]
    ),
    "varying gamma": lambda rng: rng.gamma(0.2 + 3 * rng.random()),
    "varying beta": lambda rng: rng.beta(1 + rng.poisson(2), 2),
    "varying poisson": lambda rng: rng.poisson(30 * rng.random()),
    "varying binomial": lambda rng: rng.binomial(rng.poisson(40), rng.random()),
    "coin": lambda rng: rng.binomial(1, 0.3, size=2),
    "dirichlet": lambda rng: rng.dirichlet([1, 2, 3]),
    "permutation": lambda rng: rng.permutation(4),
    "spawned": lambda rng: rng.spawn(1)[0].random(),
    "past its coordinates": lambda rng: rng.exponential(size=9000)[-2:],
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_other_calls_have_numpys_law(call):
    assert_same_law(drawn(call, vectorized=False)[0], by_numpy(call))


@pytest.mark.parametrize(
    "law", [stats.norm(1, 2), stats.gamma(2), stats.poisson(3), stats.weibull_min(2)]
)
def test_scipy_draws_from_the_points_too(law):
    values, points = drawn(lambda rng: law.rvs(random_state=rng), vectorized=False)
    assert values == pytest.approx(law.ppf(points.uniforms[:, 0]), abs=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.exponential(-1),
        lambda rng: rng.normal(0, [1, -1]),
        lambda rng: rng.normal([0, 0], size=3),
        lambda rng: rng.beta(0, 1),
        lambda rng: rng.poisson(-1),
        lambda rng: rng.binomial(5, 1.5),
        lambda rng: rng.integers(3, 3),
        lambda rng: rng.choice(2, p=[0.5, 0.6]),
    ],
)
def test_bad_parameters_raise_as_in_numpy(call):
    with pytest.raises(ValueError, match=r"\w"):
        call(steered())


def test_a_site_keeps_its_draws_however_many_another_takes():
    def simulate(rng):
        for _ in range(1 + rng.poisson(3)):
            rng.exponential()
        return rng.exponential()

    values, points = drawn(simulate, vectorized=False)
    assert values == pytest.approx(stats.expon.ppf(points.uniforms[:, -1]))


@pytest.mark.parametrize(
    ("family", "shapes"),
    [("poisson", (m,)) for m in (0.01, 3, 9.9, 80, 1e6)]
    + [("binom", each) for each in ((1, 0.5), (12, 0.05), (12, 0.95), (500, 0.4), (10**6, 1e-5))],
)
def test_counts_of_varying_shape_are_exact_quantiles(family, shapes):
    u = np.concatenate([np.random.default_rng(1).random(500), [1e-12, 1 - 1e-12]])
    exact = getattr(stats, family).ppf(u, *shapes)
    assert [quantiles.QUANTILE[family](*shapes, level) for level in u] == exact.tolist()
    assert (quantiles.QUANTILES[family](*map(np.asarray, shapes), u) == exact).all()


@pytest.mark.parametrize("mean", [5, 5.9, 6.2, 8.3, 20, 1e3])
@pytest.mark.parametrize("chance", [None, 1e-4, 0.1, 0.5, 0.8])
def test_counts_are_exact_on_either_side_of_every_step(mean, chance):
    family, shape = (
        ("poisson", (mean,)) if chance is None else ("binom", (int(mean / chance), chance))
    )
    law = getattr(stats, family)(*shape)
    counts = np.arange(law.ppf(1e-5), law.isf(1e-5))
    ends, margin = law.cdf(counts), 1e-3 * np.minimum(law.pmf(counts), law.pmf(counts + 1))
    for levels, exact in ((ends - margin, counts), (ends + margin, counts + 1)):
        assert [quantiles.QUANTILE[family](*shape, u) for u in levels] == exact.tolist()


def test_single_precision_parameters_give_draws_of_double_precision():
    values, points = drawn(lambda rng: rng.normal(np.float32(1e6), np.float32(1)), vectorized=False)
    assert values - 1e6 == pytest.approx(points.normals[:, 0], abs=1e-8)
