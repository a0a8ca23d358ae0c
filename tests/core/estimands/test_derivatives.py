"""`Derivative`, against closed forms."""

import random

import numpy as np
import pytest
from scipy import stats

from varred_core import Derivative, Problem, ProblemError, UsageError, advise, compare

SPOT, VOLATILITY = 100.0, 0.2
D2 = -VOLATILITY / 2  # at the money, over one year, at no interest
DIGITAL_DELTA = stats.norm.pdf(D2) / (SPOT * VOLATILITY)


def option(z, spot, volatility=VOLATILITY):
    final = spot * np.exp(volatility * z - volatility**2 / 2)
    return {"call": np.maximum(final - 100, 0), "digital": 1.0 * (final > 100)}


def asking(*targets):
    return Problem(option, {"z": stats.norm(), "spot": SPOT}, target=targets)


def assert_holds(figure, truth):
    low, high = figure["interval"]
    assert abs(figure["estimate"] - truth) < high - low  # twice the half-width


@pytest.mark.slow
def test_greeks_stand_beside_a_price():
    problem = asking(Derivative("call", "spot"), Derivative("call", "volatility"), "call")
    delta, vega, price = advise(problem, n=40_000, seed=1).targets.values()
    assert_holds(delta, stats.norm.cdf(-D2))
    assert_holds(vega, SPOT * stats.norm.pdf(D2))
    assert_holds(price, SPOT * (2 * stats.norm.cdf(-D2) - 1))
    assert delta["stderr"] < 1e-3


def test_a_digitals_delta_is_about_as_precise_as_by_likelihood_ratios():
    report = advise(asking(Derivative("digital", "spot")), n=100_000, seed=1)
    assert_holds(report.targets["derivative(digital, spot)"], DIGITAL_DELTA)
    second_moment = (stats.norm.cdf(D2) - D2 * stats.norm.pdf(D2)) / (SPOT * VOLATILITY) ** 2
    by_ratios = 1.96 * np.sqrt((second_moment - DIGITAL_DELTA**2) / 100_000)
    assert np.ptp(report.interval) / 2 < 1.5 * by_ratios


@pytest.mark.slow
def test_a_parameter_of_a_simulations_law_can_be_moved():
    def late(rate=2.0):
        return random.expovariate(rate) > 0.5

    report = advise(Problem(late, target=Derivative("value", "rate")), n=8000, seed=1)
    assert_holds(report.to_dict(), -0.5 * np.exp(-1))
    assert np.ptp(report.interval) < 0.1


def test_the_step_follows_the_outputs_scale_and_not_the_parameters():
    problem = Problem(
        lambda z, level: z + 1000 > level,
        {"z": stats.norm(), "level": 1000},
        target=Derivative("value", "level"),
    )
    assert_holds(advise(problem, n=100_000, seed=1).to_dict(), -stats.norm.pdf(0))


def test_what_cannot_be_differentiated_is_named():
    with pytest.raises(ProblemError, match="no parameter 'sopt'"):
        advise(asking(Derivative("call", "sopt")), n=1000)
    with pytest.raises(ProblemError, match="'z' is a random input"):
        advise(asking(Derivative("call", "z")), n=1000)
    with pytest.raises(ProblemError, match="compare takes no Derivative"):
        compare(*[asking(Derivative("call", "spot"))] * 2, n=1000)


@pytest.mark.parametrize("level", [100.0, 1e6])
def test_a_trial_step_that_takes_a_chance_from_0_to_1_is_shortened(level):
    inputs = {"z": stats.norm(), "s": level}
    problem = Problem(lambda z, s: s + z > level, inputs, target=Derivative("value", "s"))
    report = advise(problem, n=100_000, seed=1)
    assert_holds(report.to_dict(), stats.norm.pdf(0))
    assert np.ptp(report.interval) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_rare_jump_beside_a_straight_term_is_met(seed):
    problem = Problem(
        lambda z, s: 2 * s + z + 50 * (z + s > 4),
        {"z": stats.norm(), "s": 1.0},
        target=Derivative("value", "s"),
    )
    assert_holds(advise(problem, n=100_000, seed=seed).to_dict(), 2 + 50 * stats.norm.pdf(3))


def test_a_derivative_has_no_table_of_runs(tmp_path):
    with pytest.raises(UsageError, match="rows= cannot list"):
        advise(asking(Derivative("call", "spot")), n=1000, rows=tmp_path / "runs.csv")
