from dataclasses import replace

import pytest

from varred_core import Adjusted, Adjustment, Estimator, assert_conforms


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


@pytest.mark.slow
def test_a_technique_that_goes_wrong_only_in_a_long_run_fails():
    class Tiring(Adjustment):
        name = "tiring"

        def learn(self, pilot):
            return tampering(1.1 if pilot.run_size > 10_000 else 1, 1).learn(pilot)

    with pytest.raises(AssertionError, match="larger budget") as failure:
        assert_conforms(Tiring())
    assert "unbiasedness" not in str(failure.value)
