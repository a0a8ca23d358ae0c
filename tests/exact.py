"""The classic problems with their exact answers, and the assertions that tests share."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from varred_core import Problem
from varred_core.conformance.calibration import Calibration

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "docs" / "examples"

BRIDGE_MEAN = 1339 / 1440
MIXTURE_MEAN = 0.224706568
QUEUE_MEAN = 2.0882453
LENGTHS = {"t": stats.uniform(0, [1, 2, 3, 1, 2])}
NORMAL = {"z": stats.norm()}
UNIFORM = {"u": stats.uniform()}


@cache
def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def quickest(t):
    a, b, c, d, e = t.T
    return np.minimum.reduce([a + d, a + c + e, b + c + d, b + e])


def bridge(**known):
    return Problem(quickest, LENGTHS, **known)


def bridge_with_route(*auxiliary, **known):
    def routes(t):
        return {"quickest": quickest(t), "upper": t[:, 0] + t[:, 3]}

    return Problem(routes, LENGTHS, auxiliary=auxiliary, target="quickest", **known)


def mixture(**known):
    """X is Beta(W, W^2 + 1) given W, which is Poisson(3)."""
    return example("poisson_mixture")["knowing"](**known)


def mixture_given(rng, w):
    return example("poisson_mixture")["sample_given"](rng, w)


def mixture_mean_given(w):
    return w / (w**2 + w + 1)


def codes(report):
    return {each["code"] for each in report.warnings}


def tip_codes(report):
    return {each["code"] for each in report.tips}


def assert_near(report, truth):
    """Within 4 standard errors or the interval; and that is no wider than skew can explain, or the
    allowance for a few rows not yet seen."""
    low, high = report.interval
    assert low < high
    assert abs(report.estimate - truth) <= 4 * report.stderr or low <= truth <= high, str(report)
    rows = (report.convergence["evaluations"] or [report.evaluations])[-1]
    spread = ((report.convergence["plain_stderr"] or [0])[-1] or 0) * rows**0.5
    assert (high - low) / 2 <= 8 * report.stderr + 10 * max(abs(truth), spread) / rows, str(report)


def assert_calibrated(estimates, intervals, truth, confidence=0.95):
    """Many runs' intervals cover as often as they say, and are not far wider than that needs."""
    found = Calibration.of(np.array(estimates), np.array(intervals), truth, confidence)
    assert not found.is_too_narrow, found
    assert not found.is_too_wide, found


def variance_per_evaluation(report):
    return report.stderr**2 * report.convergence["evaluations"][-1]
