"""Inputs whose elements depend on each other, against exact moments and densities."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.exact import assert_near
from varred_core import Auxiliary, NotApplicable, Points, Problem, ProblemError, advise, law_of
from varred_importance import Proposal

CORRELATIONS = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
SCORES = np.random.default_rng(1).normal(size=(200, 4))
DATA = np.random.default_rng(2).gamma(2, size=(2, 60)).cumsum(axis=0)
WEIGHTED = stats.gaussian_kde(DATA, weights=np.arange(1, 61))
SINGLE = stats.gaussian_kde(np.r_[DATA[0], 500], 0.01)


def values(law):
    return law.place(law.invert(Points(normals=SCORES[:, : law.dimension])))


def normal_in(units):
    covariance = CORRELATIONS * np.outer(units, units)
    return stats.multivariate_normal(np.zeros(3), covariance, allow_singular=True)


def student_in(units):
    return stats.multivariate_t(None, CORRELATIONS * np.outer(units, units), 4, allow_singular=True)


@pytest.mark.parametrize("law_in", [normal_in, student_in])
@settings(max_examples=10)
@given(exponents=st.lists(st.floats(-30, 30), min_size=3, max_size=3))
def test_units_change_nothing_but_the_units(law_in, exponents):
    units = 10.0 ** np.array(exponents)
    plain, scaled = (law_of(law_in(u)).led_by([1]) for u in (np.ones(3), units))
    expected = values(plain)
    assert values(scaled) / units == pytest.approx(expected, abs=1e-7)
    assert scaled.log_density(expected * units) + np.log(units).sum() == pytest.approx(
        plain.log_density(expected)
    )


def test_a_tiny_element_beside_huge_ones_keeps_its_tail():
    problem = Problem(lambda x: x[:, 1], {"x": normal_in([3e3, 1e-4, 1e10])}, below=-3e-4)
    assert_near(advise(problem, rtol=0.02, seed=1), special.ndtr(-3))


@pytest.mark.parametrize("leading", [None, [2]])
@pytest.mark.parametrize(
    "joint", [normal_in([1, 2, 3]), student_in([1, 2, 3]), stats.dirichlet([0.7, 2, 5])]
)
def test_densities_are_scipys_and_scores_undo_the_map(joint, leading):
    law = law_of(joint).led_by(leading) if leading else law_of(joint)
    drawn = values(law)
    exact = joint.logpdf(drawn.T if hasattr(joint, "alpha") else drawn)
    assert law.log_density(drawn) == pytest.approx(exact)
    assert law.normal_scores(drawn) == pytest.approx(SCORES[:, : law.dimension], abs=1e-6)


def test_a_singular_normal_has_a_density_on_its_plane_only():
    joint = stats.multivariate_normal([0, 1], [[1, 2], [2, 4]], allow_singular=True)
    drawn = values(law := law_of(joint))
    assert law.log_density(drawn) == pytest.approx(joint.logpdf(drawn))
    with pytest.raises(NotApplicable, match="singular"):
        law.log_density(drawn + np.array([0, 0.1]))


def kernel_product(kde):
    return kde.weights @ kde.dataset.prod(axis=0) + kde.covariance[0, 1]


PRODUCTS = {
    "student": (stats.multivariate_t([1, 2], [[1, 0.5], [0.5, 2]], df=10), 2 + 0.5 * 10 / 8),
    "dirichlet": (stats.dirichlet([1, 2, 3]), 1 * 2 / (6 * 7)),
    "kernels": (WEIGHTED, kernel_product(WEIGHTED)),
}


@pytest.mark.parametrize(
    "use", ["plain", "sobol", "stratification", "post-stratification", "control-variates"]
)
@pytest.mark.parametrize(("joint", "exact"), PRODUCTS.values(), ids=PRODUCTS)
def test_a_joint_laws_product_moment_is_right_under_each_technique(joint, exact, use):
    problem = Problem(lambda x: x[:, 0] * x[:, 1], {"x": joint}, auxiliary=[Auxiliary("x[1]")])
    assert_near(advise(problem, use=use, n=8000, seed=1), exact)


def test_the_elements_of_a_student_share_their_extremes():
    # Uncorrelated, and yet |x|^2 / 3 is F(3, df), as it would not be for independent elements.
    joint = stats.multivariate_t(np.zeros(3), df=2.5)
    wider = Proposal({"x": stats.multivariate_t(np.zeros(3), 30 * np.eye(3), df=2.5)})
    problem = Problem(lambda x: (x**2).mean(axis=1), {"x": joint}, above=50, hints=[wider])
    for use in ("plain", "importance-sampling"):
        assert_near(advise(problem, use=use, n=40_000, seed=1), stats.f.sf(50, 3, 2.5))


def test_tiny_dirichlet_shares_keep_their_logarithms():
    alpha = np.array([3, 0.05, 0.05])
    problem = Problem(lambda x: np.log(x[:, 2]), {"x": stats.dirichlet(alpha)})
    exact = special.digamma(0.05) - special.digamma(alpha.sum())
    assert_near(advise(problem, use="sobol", n=8192, seed=1), exact)


def test_a_kernel_estimate_of_one_variable_has_its_true_quantiles():
    drawn = values(law_of(SINGLE))[:, 0]
    levels = [SINGLE.integrate_box_1d(-np.inf, x) for x in drawn]
    assert levels == pytest.approx(special.ndtr(SCORES[:, 0]), abs=1e-8)
    assert law_of(SINGLE).mean == pytest.approx(SINGLE.dataset.mean())


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (stats.multivariate_normal([0, 0], [[1, 0.9], [0, 1]]), "not symmetric"),
        (stats.multivariate_t([0, 0], [[1e-9, 0], [5e-10, 1e-9]], df=5), "not symmetric"),
        (stats.poisson(3, loc=0.5), "not a whole number"),
        (stats.binom(3, 0.5, loc=[1, 1.5]), "not a whole number"),
    ],
)
def test_a_law_that_scipy_reads_in_two_ways_is_refused(law, words):
    with pytest.raises(ProblemError, match=words):
        Problem(lambda x: x, {"x": law})
