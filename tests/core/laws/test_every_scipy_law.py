"""Every univariate family of SciPy gives what its own `rvs` gives, by each of our routes."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from tests.exact import assert_near
from varred_core import Auxiliary, Points, Problem, advise, law_of

ROWS = 1500
LEVEL = 1e-6  # of each comparison, so that all of some 400 pass by chance 9,996 times in 10,000
EXAMPLES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}
EXAMPLES["ksone"] = (10,)
SLOW_RVS = {"gausshyper", "ksone", "kstwo", "rel_breitwigner", "studentized_range"}


def frozen(name):
    family = getattr(stats, name)
    placement = {"loc": 3} if isinstance(family, stats.rv_discrete) else {"loc": 3, "scale": 1.5}
    return family(*EXAMPLES[name], **placement)


def in_s0(stable):
    stable.parameterization = "S0"
    return stable


LAWS = {name: frozen(name) for name in EXAMPLES} | {
    "wide betabinom": stats.betabinom(50_000, 2, 3),
    "heavy betanbinom": stats.betanbinom(5, 0.6, 3),
    "narrow vonmises": stats.vonmises(1e4, loc=np.pi),
    "stable of index one": stats.levy_stable(1, 0.5, scale=20),
    "skewed stable": stats.levy_stable(0.6, 1),
    "stable in S0": in_s0(stats.levy_stable(1.1, 0.9, scale=20)),
    "stable of index one in S0": in_s0(stats.levy_stable(1, -0.9, scale=20)),
}


def routes(distribution, rng, rows):
    law = law_of(distribution)
    by_points = rows // 8 if law.inversion_cost else rows
    yield law.place(law.sample(rng, rows))
    yield law.place(law.invert(Points.random(rng, by_points, law.dimension)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", LAWS)
def test_draws_agree_with_rvs(name):
    distribution, rng = LAWS[name], np.random.default_rng(1)
    reference = None if name in SLOW_RVS else distribution.rvs(ROWS, random_state=rng)
    for drawn in routes(distribution, rng, ROWS):
        if reference is not None:
            assert stats.ks_2samp(drawn[:, 0], reference, method="asymp").pvalue > LEVEL
        else:  # its `rvs` inverts its cdf, a few values a second
            levels = distribution.cdf(np.quantile(drawn, [0.1, 0.5, 0.9]))
            assert np.abs(levels - [0.1, 0.5, 0.9]).max() < 5 * 0.5 / np.sqrt(len(drawn))


def test_an_angle_is_wrapped_after_its_location():
    angle = stats.vonmises(2, loc=3)
    grid = (np.arange(20_000) + 0.5) / 20_000 * 2 * np.pi - np.pi
    exact = 2 * np.pi * np.mean(np.tanh(grid) * angle.pdf(grid))
    problem = Problem(lambda x: np.tanh(x), {"x": angle}, auxiliary=[Auxiliary("x")])
    for use in ("plain", "sobol", "control-variates"):
        assert_near(advise(problem, use=use, n=8192, seed=1), exact)


def test_each_row_of_chances_is_one_poisson_binomial():
    counts = stats.poisson_binom([[0.1, 0.6, 0.7], [1, 1, 0.5]], loc=[0, 10])
    problem = Problem(lambda k: k[:, 0] ** 2 + k[:, 1], {"k": counts})
    assert_near(advise(problem, n=4000, seed=1), 0.54 + 1.4**2 + 12.5)


@pytest.mark.parametrize("use", [None, "sobol"])
def test_a_law_with_no_quantiles_is_drawn_beside_the_others(use):
    problem = Problem(
        lambda x, u: np.cos(x) + u,
        {"x": stats.levy_stable(1.8, 0), "u": stats.uniform()},
        auxiliary=[Auxiliary("x")],
    )
    assert_near(advise(problem, use=use, n=2048, seed=1), np.exp(-1) + 0.5)


def test_a_users_class_may_have_nothing_but_rvs():
    class Doubled(stats.rv_continuous):
        def _rvs(self, size=None, random_state=None):
            return 2 * random_state.random(size)

    problem = Problem(lambda x: x * x, {"x": Doubled()(loc=1)}, auxiliary=[Auxiliary("x")])
    for use in (None, "sobol"):
        assert_near(advise(problem, use=use, n=512, seed=1), 13 / 3)


def test_a_law_of_the_newer_kind_may_have_only_a_density():
    newer = 2 * stats.make_distribution(stats.norminvgauss)(a=2, b=0.5) + 1
    levels = np.array([1e-4, 0.3, 0.99])
    drawn = law_of(newer).invert(Points(levels[:, None]))[:, 0]
    assert stats.norminvgauss.cdf(drawn, 2, 0.5, 1, 2) == pytest.approx(levels, abs=1e-8)


def test_a_users_density_is_inverted_in_a_bounded_number_of_calls():
    asked = []

    class Kinked(stats.rv_continuous):
        def _pdf(self, x):
            asked.append(x.size)
            return np.exp(-np.abs(x - 0.3)) / 2

    scores = np.linspace(-7, 7, 57)
    law = law_of(Kinked()())
    exact = 0.3 - np.sign(scores) * np.log(2 * special.ndtr(-np.abs(scores)))
    assert law.invert(Points(normals=scores[:, None]))[:, 0] == pytest.approx(exact, abs=1e-8)
    assert np.ravel(law.draw_moments) == pytest.approx([0.3, 2])
    assert len(asked) < 100
    assert sum(asked) < 20_000


def test_a_heavy_tail_of_counts_is_right_beyond_the_listed_atoms():
    counts, levels = stats.yulesimon(0.7), np.array([1e-3, 1e-5, 1e-6])
    drawn = law_of(counts).invert(Points(1 - levels[:, None]))[:, 0]
    assert counts.sf(drawn) == pytest.approx(levels, rel=1e-3)
