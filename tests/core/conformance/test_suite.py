from dataclasses import replace

import pytest

from varred_core import Adjusted, Adjustment, Estimator, assert_conforms
from varred_core.techniques.registry import Registry

BUILT_IN = [name for name, origin in Registry().origins.items() if origin.startswith("varred ")]


@pytest.mark.parametrize("name", ["plain", *BUILT_IN])
def test_every_built_in_conforms(name):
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


def test_a_bias_of_one_percent_fails():
    with pytest.raises(AssertionError, match="unbiasedness"):
        assert_conforms(tampering(1.01, 1))


def test_an_interval_half_as_wide_as_it_should_be_fails():
    with pytest.raises(AssertionError, match="coverage") as failure:
        assert_conforms(tampering(1, 2))
    assert "unbiasedness" not in str(failure.value)
