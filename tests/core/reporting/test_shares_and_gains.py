"""The shares of the sources against exact indices, and the gain in time on made-up timings."""

# ruff: noqa: NPY002
import random
import time

import numpy as np
import pytest
from scipy import stats

from varred_core import Problem, advise
from varred_core.draws.stopwatch import Lap
from varred_core.models.simulation import Simulation
from varred_core.reporting import gains, steering
from varred_core.scheduling import letting_go

ANGLE = stats.uniform(-np.pi, 2 * np.pi)
STEP = ANGLE.sf(1) * ANGLE.cdf(1)  # the variance of b > 1


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


@pytest.mark.parametrize(
    ("model", "indices"),
    [
        (ishigami, [0.3139, 0.4424, 0]),
        (lambda a, b, c: np.sin(12 * a) + (b > 1), np.array([0.5, STEP, 0]) / (0.5 + STEP)),
    ],
    ids=["ishigami", "a wave and a step"],
)
def test_shares_are_first_order_indices(model, indices):
    report = advise(Problem(model, dict.fromkeys("abc", ANGLE)), n=100_000, use="sobol", seed=1)
    shares = {source["where"]: source["share"] for source in report.sources}
    # From 8,192 rows, the standard error of a share is at most 0.5 / sqrt(8192).
    assert [shares[name] for name in "abc"] == pytest.approx(indices, abs=2 / np.sqrt(8192))


def test_the_native_pace_is_that_of_long_calls_less_their_steering(monkeypatch):
    monkeypatch.setattr(steering, "_steering_seconds", lambda simulation, rows: 3.0)
    laps = [Lap("The model", 1, 40.0), Lap("A stand-in", 64, 1.0)]
    laps += [Lap("The model", 16, seconds) for seconds in (80.0, 80.0, 900.0)]
    assert steering.native_seconds([Simulation(print, "The model", False)], laps) == 5 - 3


def plain_rows_for_the_interval_of(report):
    variance = report.variance_ratio * report.convergence["evaluations"][-1] * report.stderr**2
    return variance * (2 * stats.norm.ppf(0.975) / np.ptp(report.interval)) ** 2


@pytest.mark.usefixtures("simulated_time")
def test_a_run_against_the_clock_times_the_native_loop(monkeypatch):
    def model():
        time.sleep(1e-3 if id(random.random) == unsteered else 2e-3)
        return random.random() + random.random() * random.random()

    monkeypatch.setattr(letting_go, "has_the_generators_to_itself", lambda: True)
    unsteered = id(random.random)
    report = advise(model, seconds=2, seed=1)
    plain_seconds = 1e-3 * plain_rows_for_the_interval_of(report)
    assert report.efficiency == pytest.approx(plain_seconds / report.seconds, rel=0.01)


def test_a_survey_s_overhead_is_not_taken_for_the_plain_loop_s_pace(monkeypatch):
    monkeypatch.setattr("varred_core.probing.survey.Survey.seconds_per_row", lambda survey: 1.0)
    report = advise(Problem(lambda x: np.abs(x), {"x": ANGLE}), n=20_000, use="sobol", seed=1)
    assert 0 < report.efficiency < report.variance_ratio


def test_the_gain_in_time_counts_the_whole_call(monkeypatch):
    monkeypatch.setattr(gains, "native_seconds", lambda simulations, laps: 2.0)
    monkeypatch.setattr("varred_core.evaluation.clock.Clock.elapsed", 1000.0)
    report = advise(lambda rng: rng.random() ** 2, n=200, use="antithetic", seed=1)
    plain_seconds = 2.0 * plain_rows_for_the_interval_of(report)
    assert report.efficiency == pytest.approx(plain_seconds / 1000)


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: random.gammavariate(2, 1) + np.random.poisson(3),
        lambda seed: random.Random(seed).random(),
        lambda seed: np.random.default_rng(seed).binomial(5, 0.3, size=3).sum(),
    ],
    ids=["global", "seeded", "arrays"],
)
def test_timing_the_steering_calls_no_model_and_moves_no_generator(draw):
    calls = []

    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2]

    def simulate(seed):
        calls.append(None)
        return draw(seed)

    before = states()
    report = advise(simulate, n=128, use="sobol", seed=1)
    assert report.efficiency is None or report.efficiency > 0
    assert len(calls) == report.evaluations <= 128
    assert states() == before
