"""Models whose rows depend on the other rows of their batch."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.exact import NORMAL, assert_near, codes
from varred_core import Auxiliary, Problem, advise, compare
from varred_core.probing.independence.batch_bias import BatchBias


def black_scholes(strike):
    """Spot 100, rate 5%, volatility 20%, one year."""
    low = (math.log(100 / strike) + 0.03) / 0.2
    return 100 * stats.norm.cdf(low + 0.2) - strike * math.exp(-0.05) * stats.norm.cdf(low)


def matched_call(z, strike=100):
    prices = 100 * np.exp(0.03 + 0.2 * z)
    prices *= 100 * math.exp(0.05) / prices.mean()
    return math.exp(-0.05) * np.maximum(prices - strike, 0)


def bermudan_put(z):
    """Longstaff and Schwartz's first example, with four dates."""
    prices = 36 * np.exp(np.cumsum(0.01 + 0.1 * z, axis=1))
    payoffs = np.maximum(40 - prices, 0) * np.exp(-0.015 * np.arange(1, 5))
    value = payoffs[:, -1]
    for date in (2, 1, 0):
        basis, paying = np.vander(prices[:, date] / 40, 4), payoffs[:, date] > 0
        held = basis @ np.linalg.lstsq(basis[paying], value[paying])[0]
        value = np.where(paying & (payoffs[:, date] > held), payoffs[:, date], value)
    return value


def posterior_mean(z):
    likelihoods = np.exp(-((z - 2) ** 2) / 2)
    return z * likelihoods / likelihoods.mean()


def mirrored(z):
    half = z[: len(z) // 2]
    return np.concatenate([half, -half]) ** 2


def own_antithetics(rng, n):
    z = rng.normal(size=n // 2)
    return np.concatenate([z, -z]) ** 2


def compound_poisson(rng, n):
    counts = rng.poisson(2, n)
    return np.bincount(np.repeat(np.arange(n), counts), rng.exponential(size=counts.sum()), n)


def half_normal(rng, n):
    z = rng.normal(size=n)
    while (rejected := z < 0).any():
        z[rejected] = rng.normal(size=rejected.sum())
    return z


def branching(rng, n):
    is_first, shares = rng.random(n) < 0.3, np.empty(n)
    shares[is_first] = rng.dirichlet([1, 1], is_first.sum())[:, 0]
    shares[~is_first] = rng.hypergeometric(5, 5, 1, (~is_first).sum())
    return shares > 0.5


def standardized(x):
    return (x - x.mean()) / x.std()


CALL, PUT = black_scholes(100), 4.361
INTERACTING = {
    "moment matching": (Problem(lambda rng, n: matched_call(rng.normal(size=n))), CALL),
    "moment matching, declared": (Problem(matched_call, NORMAL), CALL),
    "under a threshold": (Problem(lambda z: standardized(z), NORMAL, above=1), stats.norm.sf(1)),
    "in an indicator": (Problem(lambda z: standardized(z) > 1, NORMAL), stats.norm.sf(1)),
    "in a flat array": (
        Problem(lambda rng, n: matched_call(rng.normal(size=4 * n).reshape(n, 4).sum(axis=1) / 2)),
        CALL,
    ),
    "after rejection": (Problem(lambda rng, n: standardized(half_normal(rng, n)) ** 3), 0.995272),
    "regression": (Problem(lambda rng, n: bermudan_put(rng.normal(size=(n, 4)))), PUT),
    "regression, declared": (Problem(bermudan_put, {"z": stats.norm(np.zeros(4))}), PUT),
    "self-normalized weights": (Problem(posterior_mean, NORMAL), 1),
    "own antithetics": (Problem(own_antithetics), 1),
    "own antithetics, declared": (Problem(mirrored, NORMAL), 1),
    "a shared draw": (Problem(lambda rng, n: rng.normal(size=n) + rng.normal(1)), 1),
    "a shared draw in a helper": (
        Problem(lambda rng, n: half_normal(rng, n) - half_normal(rng, 1) > 0),
        0.5,
    ),
    "sorted": (Problem(lambda rng, n: np.sort(rng.random(n))), 0.5),
    "needs ten rows": (Problem(lambda z: z**2 + 0 * np.partition(z, 9)[9], NORMAL), 1),
}


def message_of(report):
    (message,) = (note["message"] for note in report.warnings if note["code"] == "rows-interact")
    return message


@pytest.mark.parametrize(("problem", "truth"), INTERACTING.values(), ids=INTERACTING)
def test_whole_batches_are_the_units(problem, truth):
    report = advise(problem, n=40_000, seed=1)
    assert_near(report, truth)
    assert codes(report) == {"rows-interact"}
    assert report.evaluations <= 40_000


@pytest.mark.parametrize("name", ["moment matching", "regression, declared", "own antithetics"])
def test_a_tolerance_is_met_once_the_answer_no_longer_moves(name):
    problem, truth = INTERACTING[name]
    report = advise(problem, rtol=0.01, seed=1)
    assert_near(report, truth)
    assert report.converged
    assert "no longer moves" in message_of(report)


def test_a_run_under_a_time_limit_can_be_replayed():
    problem = INTERACTING["moment matching"][0]
    report = advise(problem, rtol=0.01, seconds=60, seed=1)
    assert_near(report, CALL)
    assert advise(problem, **report.replay).interval == report.interval


def test_intervals_from_batches_cover_and_are_not_wide():
    reports = [advise(Problem(posterior_mean, NORMAL), n=4000, seed=seed) for seed in range(30)]
    errors = np.array([report.estimate - 1 for report in reports])
    half_widths = np.array([np.ptp(report.interval) / 2 for report in reports])
    assert (np.abs(errors) < half_widths).sum() >= 25  # at 95%, fewer has a chance of 0.3%
    assert half_widths.mean() < 4 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("n", [12, 64, 301])
@pytest.mark.parametrize("name", ["moment matching, declared", "own antithetics, declared"])
def test_a_small_budget_is_kept_and_its_doubt_is_stated(name, n):
    report = advise(INTERACTING[name][0], n=n, rtol=10, seed=1)
    assert report.evaluations <= n
    assert "cannot be told" in message_of(report)
    assert not report.converged


@pytest.mark.parametrize("model", [lambda z: np.cumsum(z * z), lambda z: z.max() - z])
def test_an_answer_with_no_limit_is_never_converged(model):
    report = advise(Problem(model, NORMAL), rtol=0.5, n=200_000, seed=1)
    assert "still moves with the batch size" in message_of(report)
    assert not report.converged


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_do_not_matter(unit):
    report = advise(Problem(lambda z: unit * matched_call(z), NORMAL), rtol=0.01, seed=1)
    usual = advise(Problem(matched_call, NORMAL), rtol=0.01, seed=1)
    assert np.divide(report.interval, unit) == pytest.approx(usual.interval)


def test_declarations_about_single_rows_are_set_aside():
    problem = Problem(matched_call, NORMAL, auxiliary=[Auxiliary("z")], monotone=True)
    report = advise(problem, n=20_000, seed=1)
    assert_near(report, CALL)
    assert report.plan == ["plain"]


SECONDS = {
    "matched too": lambda z: matched_call(z, strike=101),
    "ordinary": lambda z: math.exp(-0.05) * np.maximum(100 * np.exp(0.03 + 0.2 * z) - 101, 0),
}


@pytest.mark.parametrize("second", SECONDS.values(), ids=SECONDS)
def test_two_systems_run_in_batches_of_one_size_on_common_draws(second):
    report = compare(Problem(matched_call, NORMAL), Problem(second, NORMAL), n=80_000, seed=1)
    assert_near(report, CALL - black_scholes(101))
    assert report.comparison["greater"] == "first"
    assert report.comparison["pairing_gain"] > 1


APART = {
    "a random number of terms": (compound_poisson, 2),
    "an indicator of that": (lambda rng, n: compound_poisson(rng, n) > 0, 1 - math.exp(-2)),
    "rejection": (half_normal, math.sqrt(2 / math.pi)),
    "branches of random size": (branching, 0.5),
    "a loop over the rows": (lambda rng, n: [rng.random() for _ in range(n)], 0.5),
    "single precision": (
        Problem(lambda z: np.float32(z) @ np.ones(50, "f") + 1, {"z": stats.norm(np.zeros(50))}),
        1,
    ),
}


@pytest.mark.parametrize(("problem", "truth"), APART.values(), ids=APART)
def test_independent_rows_are_not_mistaken_for_interacting_ones(problem, truth):
    report = advise(problem, n=8000, use="plain", seed=1)
    assert_near(report, truth)
    assert not report.warnings


@pytest.mark.parametrize("power", [1, 0.5])
def test_a_bias_is_foretold_from_the_rate_at_which_it_falls(power):
    rng, bias = np.random.default_rng(1), None
    for size in (16, 64, 256):
        shift = (size / 4) ** -power - size**-power
        rows = rng.normal([0, shift, 1], [size**-0.5, shift / 100, 0], (16, 3))
        bias = BatchBias.measured(size, rows, bias)
    assert bias.bias(4096) == pytest.approx(4096**-power, rel=0.05)
