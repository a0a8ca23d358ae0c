"""A quantile or a shortfall on an atom that lies past all that the pilot saw."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.exact import codes
from varred_core import Problem, Quantile, Shortfall, advise
from varred_core.estimands.atoms import unforeseen_share

LEVEL, INPUTS = 0.9999, dict.fromkeys("ab", stats.norm())


def capped(a, b):
    return np.minimum((a + b) / 2**0.5, 3.5)


def with_a_dead_band(a, b):
    load = (a + b) / 2**0.5
    return np.where((load > 3.3) & (load < 4), 3.3, load)


PAST_THE_BAND = (3.3 * (1 - LEVEL - stats.norm.sf(4)) + stats.norm.pdf(4)) / (1 - LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind", "exact"),
    [
        (capped, Quantile, 3.5),
        (capped, Shortfall, 3.5),
        (with_a_dead_band, Quantile, 3.3),
        (with_a_dead_band, Shortfall, PAST_THE_BAND),
    ],
)
def test_the_interval_reaches_the_atom(model, kind, exact):
    problem = Problem(model, INPUTS, target=kind("value", LEVEL))
    reports = [advise(problem, n=200_000, seed=seed) for seed in range(3)]
    intervals = [report.interval for report in reports if "small-sample" not in codes(report)]
    assert intervals
    for low, high in intervals:
        assert abs(exact - (low + high) / 2) < 0.75 * (high - low)  # three standard errors


@given(st.floats(0.01, 0.99), st.floats(0.5, 20), st.integers(0, 1))
def test_only_a_step_is_taken_for_an_atom(level, step, blur):
    values = special.logit(level) + np.arange(-3.5, 4)
    stepped = values + step * (values > special.logit(level)) - step / 2
    assert unforeseen_share(values, special.expit(values), level, blur) < 1e-9
    share = unforeseen_share(values, special.expit(stepped), level, blur)
    assert share == pytest.approx(step / (1 + step), abs=1e-4)
