import numpy as np
import pytest
from scipy import integrate, stats

from tests.exact import NORMAL, assert_near
from varred_core import Mixture, Problem, advise
from varred_cross_entropy.fitting import merged

TAIL = stats.norm.sf


def normals(dimension):
    return {"z": stats.norm(np.zeros(dimension))}


def bump(u, centre, sharpness):
    return np.exp(-sharpness * ((u - centre) ** 2).sum(axis=1)) * (sharpness / np.pi) ** (
        u.shape[1] / 2
    )


def pareto_pair_exceeds(level, index):
    law = stats.lomax(index)
    both = integrate.quad(lambda x: law.pdf(x) * law.sf(level - x), 0, level / 2, points=[1, 10])[0]
    return 2 * both + law.sf(level / 2) ** 2


RIDGE = stats.multivariate_normal([1, -1, 0.5], 0.02 * (0.9 + 0.1 * np.eye(3)))
CASES = {
    "1e-12": (Problem(lambda z: z, NORMAL, above=7), TAIL(7)),
    "below": (Problem(lambda x: x, {"x": stats.gamma(3)}, below=1e-3), stats.gamma.cdf(1e-3, 3)),
    "both sides": (Problem(lambda z: np.abs(z), NORMAL, above=5), 2 * TAIL(5)),
    "both sides in 20": (
        Problem(lambda z: np.abs(z.sum(axis=1)), normals(20), above=5 * 20**0.5),
        2 * TAIL(5),
    ),
    "a slow second side": (
        Problem(lambda z: np.maximum(z, -(z**5) / 5**4), NORMAL, above=5),
        2 * TAIL(5),
    ),
    "50 dimensions": (Problem(lambda z: z.sum(axis=1), normals(50), above=6 * 50**0.5), TAIL(6)),
    "any of 10": (
        Problem(lambda z: z.max(axis=1), normals(10), above=5),
        -np.expm1(10 * np.log1p(-TAIL(5))),
    ),
    "any of 50 heavy": (
        Problem(lambda x: x.max(axis=1), {"x": stats.pareto(np.full(50, 2))}, above=1e4),
        -np.expm1(50 * np.log1p(-1e-8)),
    ),
    "heavy sum": (
        Problem(lambda x: x.sum(axis=1), {"x": stats.lomax([1.5, 1.5])}, above=1e4),
        pareto_pair_exceeds(1e4, 1.5),
    ),
    "outside a ball": (
        Problem(lambda z: (z**2).sum(axis=1), normals(5), above=40),
        stats.chi2.sf(40, 5),
    ),
    "counts": (
        Problem(lambda k: k.sum(axis=1), {"k": stats.poisson(np.full(8, 2))}, above=45),
        stats.poisson.sf(45, 16),
    ),
    "simulate": (
        Problem(lambda rng, n: rng.exponential(size=(n, 6)).sum(axis=1), above=30),
        stats.gamma.sf(30, 6),
    ),
    "a payoff that is mostly zero": (
        Problem(lambda z: np.maximum(z.sum(axis=1) / 4 - 3.5, 0), normals(16)),
        stats.norm.pdf(3.5) - 3.5 * TAIL(3.5),
    ),
    "two peaks": (
        Problem(
            lambda u: bump(u, 0.25, 400) + bump(u, 0.75, 400), {"u": stats.uniform(np.zeros(4))}
        ),
        2,
    ),
    "two unlike peaks": (
        Problem(
            lambda u: bump(u, 0.3, 200) + bump(u, 0.8, 2000), {"u": stats.uniform(np.zeros(3))}
        ),
        2,
    ),
    "a ridge": (
        Problem(lambda z: RIDGE.pdf(z), normals(3)),
        stats.multivariate_normal(RIDGE.mean, RIDGE.cov + np.eye(3)).pdf(np.zeros(3)),
    ),
}


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("problem", "truth"), CASES.values(), ids=CASES)
def test_the_default_advisor_finds_all_of_a_rare_event_or_a_peak(problem, truth, seed):
    report = advise(problem, rtol=0.02, n=3_000_000, seed=seed)
    assert_near(report, truth)
    assert report.converged


def test_it_runs_without_a_design_and_reports_its_effective_sample_size():
    report = advise(CASES["both sides"][0], use="cross-entropy", n=20_000, seed=1)
    assert_near(report, 2 * TAIL(5))
    assert 0 < report.effective_sample_size < 20_000


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("far", [5, 5.5])
def test_a_region_with_little_of_the_mass_keeps_a_component(far, seed):
    problem = Problem(lambda z: np.maximum(z[:, 0] - 4, (z[:, 1] - far) / 10), normals(2), above=0)
    report = advise(problem, use="cross-entropy", n=40_000, dry_run=True, seed=seed)
    assert max(report.exhibits[0]["chart"]["x"]) > far - 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_longer_run_finds_an_island_that_the_pilots_missed(seed):
    """Nothing slopes toward the island, which holds a fifth of the chance."""
    low, high = np.array([-3, 2.8]), np.array([-2.6, 3.2])

    def margin(z):
        return np.where(((low < z) & (z < high)).all(axis=1), 1, z[:, 0] - 4.2)

    report = advise(Problem(margin, normals(2), above=0), rtol=1e-3, n=10**6, seed=seed)
    assert_near(report, TAIL(4.2) + (TAIL(low) - TAIL(high)).prod())


@pytest.mark.parametrize("unit", [2.0**-600, 2.0**600])
def test_the_units_of_the_margin_do_not_matter(unit):
    def estimate(scale):
        problem = Problem(lambda z: scale * np.abs(z.sum(axis=1)), normals(4), above=10 * scale)
        return advise(problem, use="cross-entropy", rtol=0.05, seed=1).estimate

    assert estimate(unit) == pytest.approx(estimate(1), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_levels_that_stall_in_a_corner_go_on_with_narrower_components(seed):
    """Components as wide as the original law would leave an error of 10% or more."""
    problem = Problem(lambda z: z.min(axis=1), normals(8), above=1)
    report = advise(problem, use="cross-entropy", n=60_000, seed=seed)
    assert_near(report, TAIL(1) ** 8)
    assert report.stderr < 0.05 * TAIL(1) ** 8


def components_in(report):
    return len(report.exhibits[0]["chart"]["x"])


@pytest.mark.parametrize("seed", range(3))
def test_one_curved_region_gets_a_few_components_and_separate_ones_get_one_each(seed):
    """A sum's limit state has a design point on each of the sixty or so rays that are tried."""
    inputs = {"x": stats.expon(np.zeros(12))}
    total = Problem(lambda x: x.sum(axis=1), inputs, above=42)
    largest = Problem(lambda x: x.max(axis=1), inputs, above=16)
    reports = [advise(each, use="cross-entropy", n=200_000, seed=seed) for each in (total, largest)]
    assert_near(reports[0], stats.gamma.sf(42, 12))
    assert_near(reports[1], -np.expm1(12 * np.log1p(-np.exp(-16))))
    assert components_in(reports[0]) < 30
    assert components_in(reports[1]) >= 12


def test_components_that_share_a_peak_are_merged_and_no_mass_is_lost():
    z = np.random.default_rng(1).normal(size=(600, 2)) / 4 + np.repeat([[0, 0], [4, 0]], 300, 0)
    climbers = Mixture.round(np.array([[0.1, 0], [4, 0.1], [-0.1, 0.1], [3.9, 0], [0, -0.1]]), 0.25)
    parts = merged(climbers.memberships(z), np.ones(600))
    by_peak = parts[parts.any(axis=1)].reshape(2, 2, 300).sum(axis=2)
    assert np.sort(by_peak) == pytest.approx(np.array([[0, 300], [0, 300]]))


def normal_bumps(z, centre, width):
    """Each input's likelihood has a mode on either side. The mean is 1."""
    mean = 2 * stats.norm.pdf(centre, 0, np.hypot(1, width))
    return stats.norm.pdf(np.abs(z), centre, width).prod(axis=1) / mean ** z.shape[1]


def unit_peak(u, centre, width):
    centre = np.broadcast_to(centre, u.shape[1])
    inside = stats.norm.cdf(1, centre, width) - stats.norm.cdf(0, centre, width)
    return np.exp(-(((u - centre) / width) ** 2).sum(axis=1) / 2) / np.prod(
        inside * width * np.sqrt(2 * np.pi)
    )


def cube(dimension):
    return {"u": stats.uniform(np.zeros(dimension))}


EASILY_LOST = {
    "sixteen modes": (Problem(lambda z: normal_bumps(z, 1.3, 0.1), normals(4)), 1),
    "in a corner": (
        Problem(lambda u: unit_peak(u, 0.5, 0.06) + unit_peak(u, [0, 1, 1, 0, 1], 0.04), cube(5)),
        2,
    ),
    "far narrower": (
        Problem(lambda u: unit_peak(u, 0.35, 0.09) + unit_peak(u, 0.8, 0.02), cube(4)),
        2,
    ),
    "in 20 dimensions": (
        Problem(lambda u: unit_peak(u, 0.36, 0.08) + unit_peak(u, 0.64, 0.08), cube(20)),
        2,
    ),
}


@pytest.mark.parametrize(("problem", "truth"), EASILY_LOST.values(), ids=EASILY_LOST)
def test_no_peak_is_lost(problem, truth):
    for seed in range(5):
        assert_near(advise(problem, rtol=0.02, n=2_000_000, seed=seed), truth)


def test_it_declines_where_its_search_is_still_finding_peaks():
    problem = Problem(lambda z: normal_bumps(z, 1.2, 0.2), normals(8))
    report = advise(problem, rtol=0.02, n=2_000_000, seed=1, dry_run=True)
    assert "more peaks" in report.passed_over["cross-entropy"]


def test_a_mode_that_needs_two_inputs_at_once_is_mostly_found_beside_a_curved_region():
    radius, corner = stats.chi.isf(1e-8, 4), stats.norm.isf(np.sqrt(4e-9))

    def load(z):
        return np.maximum(np.linalg.norm(z[:, :4], axis=1) / radius, z[:, 4:].min(axis=1) / corner)

    problem = Problem(load, normals(6), above=1)
    reports = [advise(problem, use="cross-entropy", n=80_000, seed=seed) for seed in range(10)]
    assert sum(r.interval[0] < 1.4e-8 < r.interval[1] and not r.warnings for r in reports) >= 7


@pytest.mark.parametrize(("n", "says_so"), [(4000, True), (40_000, False)])
def test_a_budget_with_no_room_to_search_for_other_peaks_says_so(n, says_so):
    problem = Problem(lambda u: bump(u, 0.4, 100), {"u": stats.uniform(np.zeros(4))})
    report = advise(problem, use="cross-entropy", n=n, seed=1)
    assert ("no room to search" in report.exhibits[0]["text"]) == says_so
