"""A small, seeded slice of the coverage study."""

import pytest
from scipy import stats

from tests.benchmarks.coverage import DEFAULT, KINDS, SIZES, measure

RUNS = 60


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("plan", [DEFAULT, "sobol", "control-variates"])
def test_intervals_cover_and_seldom_warn(plan, size):
    tallies = {kind: measure((plan, kind, size), range(RUNS)) for kind in KINDS}
    trusted = sum(each.runs - each.warned for each in tallies.values())
    assert sum(each.covered for each in tallies.values()) >= stats.binom.ppf(0.001, trusted, 0.95)
    assert sum(tallies[kind].warned for kind in ("smooth", "kinked")) <= 0.02 * 2 * RUNS
