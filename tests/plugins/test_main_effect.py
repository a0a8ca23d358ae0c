"""The main effect of the leading direction, on payoffs whose means are known exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from varred_core import Batch, Points, Problem, UsageError, advise
from varred_main_effect import BrokenLine

STEPS = 24
PATH = {"z": stats.norm(np.zeros(STEPS))}
WEIGHTS = np.arange(STEPS, 0, -1) / np.linalg.norm(np.arange(STEPS, 0, -1))
ASKEW = np.full(STEPS, STEPS**-0.5)
PLAN = ["rotation", "sobol", "main-effect"]
sf = stats.norm.sf


def call(z, spread=0.2, strike=1.0):
    """On a geometric average."""
    return np.maximum(np.exp(spread * z @ WEIGHTS) - strike, 0)


def price(spread=0.2, strike=1.0):
    at = np.log(strike) / spread
    return np.exp(spread**2 / 2) * sf(at - spread) - strike * sf(at)


PAYOFFS = {
    "call": (call, price()),
    "long tail": (lambda z: call(z, 1.2), price(1.2)),
    "jump": (lambda z: call(z) + 0.05 * (z @ WEIGHTS > 0.6), price() + 0.05 * sf(0.6)),
    "far cap": (lambda z: np.minimum(call(z), 1.2), price() - price(strike=2.2)),
    "far penalty": (lambda z: call(z) + 5 * (z @ WEIGHTS > 4.1), price() + 5 * sf(4.1)),
    "penalty at an angle": (lambda z: call(z) + 5 * (z @ ASKEW > 4.1), price() + 5 * sf(4.1)),
    "penalty aside": (lambda z: call(z) + 5 * (z[:, -1] > 4.1), price() + 5 * sf(4.1)),
}


@given(st.integers(0, 2**32))
@settings(max_examples=5, deadline=None, derandomize=True)
def test_the_control_has_mean_zero_whatever_its_values(seed):
    rng, scores = np.random.default_rng(seed), np.linspace(-12, 12, 96_001)
    line = BrokenLine(np.ones(1), rng.normal(size=(25, 4, 2)))
    batch = Batch(np.zeros((len(scores), 2)), points=Points(normals=scores[:, None]))
    weighted = line.adjust(batch, rng).values * stats.norm.pdf(scores)[:, None]
    assert integrate.simpson(weighted, x=scores, axis=0) == pytest.approx([0, 0], abs=1e-10)


def test_it_narrows_a_call_severalfold():
    with_it, without = (
        advise(Problem(call, PATH), use=use, n=60_000, seed=1) for use in (PLAN, PLAN[:2])
    )
    assert with_it.interval[0] < price() < with_it.interval[1]
    assert np.ptp(with_it.interval) < np.ptp(without.interval) / 2


@pytest.mark.parametrize(
    ("payoff", "is_raced"),
    [(call, True), (lambda z: np.exp(0.05 * z.cumsum(axis=1)).max(axis=1), False)],
    ids=["call", "lookback"],
)
def test_it_is_raced_where_one_direction_holds_the_variance(payoff, is_raced):
    report = advise(Problem(payoff, PATH), rtol=1e-6, seed=1, dry_run=True)
    assert "rotation" in report.plan
    assert any("main-effect" in rival["plan"] for rival in report.candidates) == is_raced


def test_it_refuses_weighted_rows():
    rare = Problem(lambda z: z @ WEIGHTS, PATH, above=4)
    with pytest.raises(UsageError, match="unweighted rows"):
        advise(rare, use=["cross-entropy", "sobol", "main-effect"], n=60_000, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAYOFFS)
def test_its_intervals_cover(name):
    payoff, exact = PAYOFFS[name]
    runs = (advise(Problem(payoff, PATH), use=PLAN, n=20_000, seed=seed) for seed in range(40))
    covered = sum(low <= exact <= high for low, high in (run.interval for run in runs))
    assert covered >= 40 * 0.95 - 3 * np.sqrt(40 * 0.95 * 0.05)
