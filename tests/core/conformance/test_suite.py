from dataclasses import replace

import pytest

from varred_core import Adjusted, Adjustment, Estimator, assert_conforms
from varred_core.conformance import suite
from varred_core.techniques.registry import Registry

BUILT_IN = [name for name, origin in Registry().origins.items() if origin.startswith("varred ")]
FEW_ROWS = {"surrogate": 100, "martingale": 200, "design-point": 400}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", *BUILT_IN])
def test_every_built_in_conforms(name, monkeypatch):
    """On a third of the runs that `varred check` makes, and few rows where a fit is dear."""
    monkeypatch.setattr(
        suite, "_RUNS_IN_ALL", 14 if name in ("design-point", "source-tilt") else 80
    )
    monkeypatch.setattr(suite, "_LEAST_RUNS", 14)
    if name in FEW_ROWS:
        cases = [replace(case, evaluations=FEW_ROWS[name]) for case in suite.standard_cases()]
        monkeypatch.setattr(suite, "standard_cases", lambda: cases)
    assert_conforms(name)


def tampering(factor, narrowing):
    class Tampered(Estimator):
        def adjust(self, batch, rng):
            return Adjusted(batch.weigh(batch.values) * factor)

        def estimate(self, summary):
            honest = summary.mean()
            return replace(honest, variance=honest.variance / narrowing**2)

    class Tampering(Adjustment):
        name = "tampering"

        def learn(self, pilot):
            return Tampered()

    return Tampering()


@pytest.mark.slow
def test_a_bias_of_one_percent_fails():
    with pytest.raises(AssertionError, match="unbiasedness"):
        assert_conforms(tampering(1.01, 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("narrowing", "fault"),
    [(1.46, "coverage"), (0.5, "width")],
    ids=["covers 82%", "twice as wide"],
)
def test_a_wrong_interval_fails(narrowing, fault):
    with pytest.raises(AssertionError, match=fault) as failure:
        assert_conforms(tampering(1, narrowing))
    assert "unbiasedness" not in str(failure.value)
