"""A small, seeded slice of the coverage study."""

import numpy as np
import pytest

from tests.benchmarks.coverage import CASES, measure
from tests.exact import assert_near
from varred_core import advise
from varred_core.conformance.calibration import Calibration

ONE_OF_EACH_KIND = ["ishigami", "slowest crew", "simplex", "weibull", "network"]


@pytest.mark.parametrize("name", CASES)
def test_the_exact_answers_are_right(name):
    case = CASES[name]
    rows = 200_000 if case.dimension and case.dimension <= 16 else 4000
    assert_near(advise(case.problem, use="plain", n=rows, seed=1), case.truth)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "use"), [("n=200", "sobol"), ("loose", "sobol"), ("loose", None)])
def test_intervals_cover_are_not_wide_and_seldom_warn(size, use):
    cells = [measure(name, size, range(20), use) for name in ONE_OF_EACH_KIND]
    found = Calibration.joint([cell.calibration for cell in cells])
    assert not found.is_too_narrow, found
    assert not found.is_too_wide, found
    assert np.mean([cell.warned for cell in cells]) < 0.05
