from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.exact import assert_near
from varred_core import Auxiliary, Points, Problem, ProblemError, advise, law_of
from varred_core.laws import tables

SCORES = np.concatenate([np.random.default_rng(1).normal(size=2000), np.linspace(-7.5, 7.5, 601)])
HISTOGRAM = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False)
LISTED = stats.rv_discrete(values=([-1.5, 0, 2.25], [0.2, 0.5, 0.3]))


def values(distribution, points):
    law = law_of(distribution)
    return law.place(law.invert(points))[:, 0]


def assert_inverts(distribution, scores=SCORES):
    tail = special.ndtr(-np.abs(scores))
    exact = np.where(scores < 0, distribution.ppf(tail), distribution.isf(tail))
    allowed = 2e-9 * (
        distribution.isf(0.25) - distribution.ppf(0.25) + np.abs(exact - distribution.median())
    )
    assert (np.abs(values(distribution, Points(normals=scores[:, None])) - exact) <= allowed).all()
    inner = np.abs(scores) < 4  # where a uniform still tells the score to enough digits
    by_uniform = values(distribution, Points(special.ndtr(scores[inner, None])))
    assert (np.abs(by_uniform - exact[inner]) <= allowed[inner]).all()


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(3, 2),
        stats.expon(1, 2),
        stats.gamma(0.05),
        stats.triang(0.3, 1, 4),
        stats.triang(1),
        stats.beta(0.3, 0.4),
        stats.t(2),
        stats.cauchy(),
        stats.lognorm(2.5),
        stats.pareto(1.2),
        stats.triang(0.3),
        stats.truncnorm(-1, 3),
        stats.weibull_min(0.6),
        stats.laplace(),
        HISTOGRAM,
    ],
    ids=lambda each: getattr(each, "dist", each).name,
)
def test_continuous_quantiles_match_scipy_in_the_tails_too(distribution):
    assert_inverts(distribution)


@given(st.sampled_from(["gamma", "lognorm", "weibull_min", "invgamma"]), st.floats(0.2, 30))
def test_inversion_matches_ppf_for_any_shape(family, shape):
    assert_inverts(getattr(stats, family)(shape), SCORES[::8])


def test_a_bounded_tail_keeps_its_relative_accuracy():
    scores = np.linspace(-8, 0, 999)
    ours = values(stats.gamma(0.5), Points(normals=scores[:, None]))
    assert ours == pytest.approx(stats.gamma.ppf(special.ndtr(scores), 0.5), rel=1e-6, abs=0)


@pytest.mark.parametrize("law", [stats.norminvgauss(2, 1), stats.vonmises(2)])
def test_a_law_with_no_quantile_formula_is_inverted_numerically(law):
    u = np.array([1e-4, 0.2, 0.5, 0.9])
    assert law.cdf(values(law, Points(u[:, None]))) == pytest.approx(u, abs=1e-7)


def test_a_heavy_discrete_tail_is_inverted_past_its_table():
    # For large k, P(X > k) is 1 / (zeta(2) k) to within 1 / k.
    far = values(stats.zipf(2), Points(np.array([[1 - 2.0**-30]])))
    assert far == pytest.approx(2**30 / special.zeta(2), rel=1e-8)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.poisson(0.1),
        stats.poisson(1e6),
        stats.binom(30, 0.9),
        stats.geom(1e-6),
        stats.bernoulli(0.2, loc=3),
        stats.randint(-5, 10**9),
        stats.skellam(3, 4),
        stats.zipf(4),
        LISTED,
    ],
    ids=lambda each: getattr(each, "dist", each).name,
)
def test_discrete_quantiles_are_exact(distribution):
    u = np.random.default_rng(1).random(300)
    exact = distribution.ppf(u)
    assert (values(distribution, Points(u[:, None])) == exact).all()
    assert (values(distribution, Points(normals=special.ndtri(u[:, None]))) == exact).all()


KINDS = {
    "frozen": (stats.gamma(2, loc=1, scale=3), 7),
    "keywords": (stats.beta(b=3, a=1), 0.25),
    "discrete array": (stats.poisson([1, 2, 2]), 5),
    "matrix": (stats.uniform(np.zeros((2, 3)), [1, 2, 3]), 6),
    "many shapes": (stats.gamma(np.linspace(1, 2, 300)), 450),
    "new normal": (stats.Normal(mu=[1, 2], sigma=3), 3),
    "new uniform": (stats.Uniform(a=[0, 2], b=4), 5),
    "transformed": (stats.exp(stats.Normal()), np.exp(0.5)),
    "mixture": (stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=5)], weights=[0.5, 0.5]), 2),
    "histogram": (HISTOGRAM, 2.375),
    "listed": (LISTED, 0.375),
    "joint normal": (stats.multivariate_normal([1, 2], [[1, -0.5], [-0.5, 2]]), 3),
}


@pytest.mark.parametrize("use", ["plain", "sobol", "stratification"])
@pytest.mark.parametrize(("distribution", "total"), KINDS.values(), ids=KINDS)
def test_every_kind_of_distribution_is_an_input(distribution, total, use):
    problem = Problem(
        lambda x: x.reshape(len(x), -1).sum(axis=1), {"x": distribution}, auxiliary=[Auxiliary("x")]
    )
    assert_near(advise(problem, use=use, n=3000, seed=1), total)


def test_an_element_of_a_joint_normal_can_be_stratified_and_conditioned_on():
    joint = stats.multivariate_normal([0, 1], [[1, 0.6], [0.6, 1]])
    second = Auxiliary("x[1]", conditional_mean=lambda y: 0.6 * (y - 1) * y)
    problem = Problem(lambda x: x[:, 0] * x[:, 1], {"x": joint}, auxiliary=[second])
    for use in ("stratification", "conditioning", "post-stratification"):
        report = advise(problem, use=use, n=20_000, seed=1)
        assert_near(report, 0.6)
        assert report.variance_ratio > 1.5


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (stats.norm, r"not frozen.*stats\.norm\(\)"),
        (stats.gamma, r"not frozen.*stats\.gamma\(a\)"),
        (stats.Normal, "Call it"),
        (stats.norm(0, -1), "does not allow"),
        (stats.beta(-1, 2), "does not allow"),
        (stats.norm("0", 1), "does not allow"),
        (stats.norm([0, 1], [1, 2, 3]), "does not allow"),
        (stats.poisson_binom([0.5, 2]), "does not allow"),
        (stats.Normal(mu=3, sigma=0), r"stats.norm\(mu, sigma\)"),
        ("normal", "is a str"),
        (stats.dirichlet, "not frozen"),
        (stats.wishart(3, 1), "univariate"),
        (stats.norm(np.zeros(100_001)), "limit is 100,000"),
    ],
)
def test_what_is_not_a_distribution_is_explained(given, words):
    with pytest.raises(ProblemError, match=words):
        Problem(lambda x: x, {"x": given})


def test_normal_scores_give_their_uniforms_in_both_tails():
    uniforms, exact = Points(normals=SCORES[:, None]).uniforms[:, 0], special.ndtr(SCORES)
    assert (np.abs(uniforms - exact) <= 2e-10 * np.minimum(exact, 1 - exact) + 2e-16).all()


@pytest.mark.parametrize(
    "distribution",
    [stats.poisson(8), stats.nbinom(5, 0.4), stats.alpha(3.5), stats.invgauss(0.15), stats.f(5, 9)],
    ids=lambda distribution: distribution.dist.name,
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_farthest_scores_give_values_that_their_weights_make_harmless(distribution):
    scores = np.array([8.0, 8.5, 9, 12, 20])
    far = values(distribution, Points(normals=scores[:, None]))
    assert (far >= distribution.isf(1e-14)).all()
    assert (far * special.ndtr(-scores) < 0.01).all()


@pytest.mark.parametrize("seed", [3, 17])
def test_counts_that_a_tilt_takes_far_into_their_tail_stay_counts(seed):
    def excess(counts):
        return np.maximum(counts.sum(axis=1) - 170, 0)

    totals = np.arange(400)
    problem = Problem(excess, {"counts": stats.poisson(np.full(20, 8))})
    report = advise(problem, rtol=3e-3, n=10**7, seed=seed)
    assert_near(report, excess(totals[:, None]) @ stats.poisson.pmf(totals, 160))
    assert not report.warnings


@pytest.mark.parametrize("least", [1e-30, 1e-12, 2e-9, 1e-3])
def test_a_tiny_exponential_keeps_its_relative_precision(least):
    uniforms = np.geomspace(least, 0.99, 200)
    drawn = values(stats.expon(), Points(uniforms[:, None]))
    assert drawn == pytest.approx(stats.expon.ppf(uniforms), rel=1e-7, abs=0)


@pytest.mark.skipif(tables._horner is None, reason="it was not compiled")
@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.floats(-3, 3) | st.floats(), min_size=1))
def test_a_table_gives_the_same_bits_compiled_or_not(values):
    grid = tables.Grid(-2, 2, 2**-6)
    cubic = tables.Table.cubic(np.tanh, grid, lambda y: np.full_like(y, 1e-6))
    steps = tables.Table.steps(np.floor, grid, np.floor(grid.edges()))
    with np.errstate(all="ignore"):
        compiled = [table(np.array(values)) for table in (cubic, steps)]
        with mock.patch.object(tables, "_horner", None):
            np.testing.assert_array_equal(
                compiled, [cubic(np.array(values)), steps(np.array(values))]
            )
