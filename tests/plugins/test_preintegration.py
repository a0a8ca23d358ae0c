import math

import numpy as np
import pytest
from scipy import special, stats

from tests.exact import assert_near, bridge
from varred_core import Problem, UsageError, advise

STEPS = {"z": stats.norm(np.zeros(12))}
PLAN = "preintegration,sobol"


def stays_positive(z):
    return z.cumsum(axis=1).min(axis=1) > 0


def test_a_first_passage_gains_on_sobol_points_alone():
    problem = Problem(stays_positive, STEPS)
    lines, points = (advise(problem, use=use, n=2**19, seed=1) for use in (PLAN, "sobol"))
    assert_near(lines, math.comb(24, 12) / 4**12)
    assert lines.stderr < points.stderr


def test_a_payoff_that_varies_beyond_its_jump_keeps_its_mean():
    def asset_or_nothing(z):
        end = z.sum(axis=1) / math.sqrt(12)
        return {"paid": np.exp(0.3 * end) * (end > 0.4), "square": end**2}

    report = advise(Problem(asset_or_nothing, STEPS), use=PLAN, n=2**17, seed=1)
    assert_near(report, math.exp(0.045) * special.ndtr(-0.1))
    square = report.to_dict()["targets"]["square"]
    assert abs(square["estimate"] - 1) < 4 * square["stderr"]


def test_a_line_that_crosses_twice_is_still_unbiased():
    problem = Problem(lambda z: (z[:, 0] > 0.5) | (z[:, 0] + z[:, 1] < -2), STEPS)
    both = stats.multivariate_normal([0, 0], [[1, -1], [-1, 2]]).cdf([-0.5, -2])
    report = advise(problem, use=PLAN, n=2**17, seed=1)
    assert_near(report, special.ndtr(-0.5) + special.ndtr(-math.sqrt(2)) - both)


def test_the_interval_allows_for_a_region_that_no_line_has_met():
    report = advise(Problem(lambda z: z > 0.3, {"z": stats.norm()}), use=PLAN, n=2**15, seed=1)
    rows = report.convergence["evaluations"][-1] / 10
    assert report.interval[1] - report.estimate > 2.9 / rows


def test_a_continuous_target_is_refused():
    with pytest.raises(UsageError, match="not flat"):
        advise(bridge(), use=PLAN, n=10_000, seed=1)
