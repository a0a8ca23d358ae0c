"""Ctrl-C, or a model that fails, leaves the estimate so far."""

import numpy as np
import pytest

from tests.exact import BRIDGE_MEAN, LENGTHS, assert_near, codes, quickest
from varred_core import ModelError, Problem, Report, advise

BRIDGE_VARIANCE = 0.15758


def cut_short(after, error=ZeroDivisionError, **options):
    """The report of a bridge that raises after so many rows, and the rows that it completed."""
    rows = []

    def model(t):
        rows.append(len(t))
        if sum(rows) > after:
            raise error
        return quickest(t)

    with pytest.raises((KeyboardInterrupt, ModelError)) as caught:
        advise(Problem(model, LENGTHS), **options)
    assert "interrupted" in codes(caught.value.report)
    return caught.value.report, sum(rows[:-1])


@pytest.mark.parametrize("use", ["plain", "sobol", "stratification"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_main_run_keeps_its_estimate(error, use):
    report, completed = cut_short(3_000_000, error, n=10**7, use=use, seed=1)
    assert report.evaluations == completed
    assert report.stderr < np.sqrt(BRIDGE_VARIANCE / 2_750_000)  # less the pilots and one block
    assert_near(report, BRIDGE_MEAN)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_race_leaves_its_best_pilot(error):
    report, _ = cut_short(40_000, error, rtol=1e-6, seed=1)
    assert report.reason == "The run ended in its pilots."
    assert report.stderr < np.sqrt(BRIDGE_VARIANCE / 40_000)
    assert_near(report, BRIDGE_MEAN)
    assert Report.from_dict(report.to_dict()) == report
    assert report.plan[0] in str(report)


@pytest.mark.slow
def test_picking_the_best_pilot_does_not_cost_coverage():
    reports = [cut_short(40_000, KeyboardInterrupt, rtol=1e-6, seed=seed)[0] for seed in range(100)]
    missed = sum(not each.interval[0] <= BRIDGE_MEAN <= each.interval[1] for each in reports)
    assert missed <= 5 + 2 * np.sqrt(100 * 0.05 * 0.95)
