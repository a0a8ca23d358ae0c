# ruff: noqa: NPY002
"""Random small simulations, built from common idioms, against a plain NumPy loop."""

import copy
import random
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.exact import NORMAL, codes
from varred_core import Problem, advise

OWN, OWN_LEGACY, OWN_STDLIB = np.random.default_rng(1), np.random.RandomState(2), random.Random(3)


def saved_state(rng, n):
    state = rng.bit_generator.state
    first = rng.exponential(1, n)
    rng.bit_generator.state = state
    return rng.exponential(2, n) - first


def saved_global_state(rng, n):
    state = np.random.get_state()
    first = np.random.normal(size=n)
    np.random.set_state(state)
    return first * np.random.normal(size=n)


def copied(rng, n):
    twin = copy.deepcopy(rng)
    return rng.normal(size=n) * twin.normal(size=n)


def seeded_twice(rng, n):
    seed = rng.integers(2**31)
    return np.random.default_rng(seed).normal(size=n) * np.random.default_rng(seed).normal(size=n)


def reseeded_globally(rng, n):
    np.random.seed(rng.integers(2**31))
    return np.random.exponential(size=n)


def rejection(rng, n):
    z = rng.normal(size=n)
    while (rejected := z < -0.5).any():
        z[rejected] = rng.normal(size=rejected.sum())
    return z


def compound(rng, n):
    counts = rng.poisson(1.5, n)
    return np.bincount(np.repeat(np.arange(n), counts), rng.normal(size=counts.sum()), n)


def into_a_buffer(rng, n):
    rng.standard_normal(dtype=np.float32, out=(buffer := np.empty(n, np.float32)))
    return buffer


def fixed_data(rng, n):
    return np.random.default_rng(7).normal(size=5)[rng.integers(5, size=n)]


SOURCES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "counts": lambda rng, n: rng.poisson(2, n) - 1.0,
    "columns": lambda rng, n: rng.random((n, 3)).sum(axis=1),
    "steps": lambda rng, n: sum(rng.normal(size=n) for _ in range(4)) / 2,
    "flat": lambda rng, n: rng.exponential(size=2 * n).reshape(2, n).min(axis=0),
    "np.random": lambda rng, n: np.random.normal(size=n),
    "random": lambda rng, n: np.array([random.expovariate(1) for _ in range(n)]),
    "scipy": lambda rng, n: stats.logistic.rvs(size=n) / 2,
    "own": lambda rng, n: OWN.gamma(2, size=n) - 1,
    "own legacy": lambda rng, n: OWN_LEGACY.randn(n),
    "own stdlib": lambda rng, n: np.array([OWN_STDLIB.gauss(0, 1) for _ in range(n)]),
    "seeded": lambda rng, n: np.random.default_rng(rng.integers(2**31)).normal(size=n),
    "spawned": lambda rng, n: np.subtract(*(child.normal(size=n) for child in rng.spawn(2))),
    "jumped": lambda rng, n: (
        np.random.Generator(rng.bit_generator.jumped()).random(n) + rng.random(n)
    ),
    "saved state": saved_state,
    "saved global state": saved_global_state,
    "copied": copied,
    "seeded twice": seeded_twice,
    "reseeded globally": reseeded_globally,
    "rejection": rejection,
    "compound": compound,
    "buffer": into_a_buffer,
    "fixed data": fixed_data,
}
# These draws cannot be moved one at a time, so only the answer is held to account.
UNSTEERED = {"jumped", "saved state", "saved global state", "copied", "seeded twice"}


def mirrored(source, rng, n):
    half = source(rng, n // 2)
    return np.concatenate([half, -half])


def self_normalized(source, rng, n):
    x = source(rng, n)
    weights = 1 + np.tanh(x)
    return x * weights / weights.mean()


def regressed(source, rng, n):
    x = source(rng, n)
    basis = np.vander(np.tanh(x), 3)
    return basis @ np.linalg.lstsq(basis, x + rng.normal(size=n))[0]


TIES = {
    "none": lambda source, rng, n: source(rng, n),
    "centred": lambda source, rng, n: (x := source(rng, n)) - x.mean(),
    "mirrored": mirrored,
    "self-normalized": self_normalized,
    "regressed": regressed,
    "shared": lambda source, rng, n: source(rng, n) + source(rng, 1),
}
PAYOFFS = {
    "sum": lambda a, b: a + b,
    "kink": lambda a, b: np.maximum(a - b, 0),
    "even": lambda a, b: np.abs(a) + np.cos(b),
    "indicator": lambda a, b: a + 0.5 > b,
}
SCALAR_FORMS = "simulate(rng)", "simulate(seed)", "simulate()"


@dataclass(frozen=True)
class Recipe:
    first: str
    second: str
    payoff: str
    form: str
    tie: str = "none"

    def rows(self, rng, n, z=0.0):
        first = TIES[self.tie](SOURCES[self.first], rng, n)
        return PAYOFFS[self.payoff](first, SOURCES[self.second](rng, n) + z)

    def problem(self):
        def own_generator():
            return np.random.default_rng(random.getrandbits(31))

        return {
            "simulate(rng)": Problem(lambda rng: self.rows(rng, 1)[0]),
            "simulate(seed)": Problem(lambda seed: self.rows(np.random.default_rng(seed), 1)[0]),
            "simulate()": Problem(lambda: self.rows(own_generator(), 1)[0]),
            "simulate(rng, n)": Problem(lambda rng, n: self.rows(rng, n)),
            "inputs": Problem(lambda z: self.rows(own_generator(), len(z), z), NORMAL),
        }[self.form]

    def plain_loop(self, batches=64, n=512):
        """The mean, its standard error, and the spread of single rows."""
        rng = reseeded(0)
        shifts = rng.normal(size=(batches, n)) * (self.form == "inputs")
        rows = np.array([self.rows(rng.spawn(1)[0], n, z) for z in shifts], float)
        return rows.mean(), stats.sem(rows.mean(axis=1)), rows.std()


def reseeded(seed):
    for generator in (np.random, random, OWN_LEGACY, OWN_STDLIB):
        generator.seed(seed + 1 + (generator in (OWN_LEGACY, OWN_STDLIB)))
    OWN.bit_generator.state = np.random.PCG64(seed + 1).state
    return np.random.default_rng(seed)


def recipes(forms, ties=("none",)):
    choices = SOURCES, SOURCES, PAYOFFS, forms, ties
    return st.builds(Recipe, *(st.sampled_from(list(names)) for names in choices))


def assert_agrees(recipe, n, seed):
    mean, stderr, spread = recipe.plain_loop()
    reseeded(seed + 10)
    report = advise(recipe.problem(), n=n, seed=seed)
    half_width = np.ptp(report.interval) / 2
    assert abs(report.estimate - mean) <= 2 * np.hypot(half_width, 2 * stderr), str(report)
    is_hidden = recipe.payoff == "indicator" or UNSTEERED & {recipe.first, recipe.second}
    if recipe.tie == "none" or not is_hidden:
        assert ("rows-interact" in codes(report)) == (recipe.tie != "none"), str(report)
    assert not codes(report) & {"state-carried", "outside-randomness", "constant-output"}
    if recipe.tie == "none":
        assert half_width <= 6 * spread / np.sqrt(n)  # three times a plain loop's


SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])


@pytest.mark.slow
@settings(SEEDED, max_examples=8)
@given(recipes(SCALAR_FORMS))
def test_single_replications_agree_with_a_plain_loop(recipe):
    assert_agrees(recipe, n=400, seed=1)


@pytest.mark.slow
@settings(SEEDED, max_examples=16)
@given(recipes(["simulate(rng, n)", "inputs"], TIES))
def test_batches_agree_with_a_plain_loop(recipe):
    assert_agrees(recipe, n=8000, seed=1)


@settings(SEEDED, max_examples=4)
@given(recipes(["simulate(rng)"]))
def test_a_memory_is_named(recipe):
    level = [0.0]

    def simulate(rng):
        level[0] = level[0] / 2 + recipe.rows(rng, 1)[0] + rng.random()
        return level[0]

    assert "state-carried" in codes(advise(simulate, n=200, use="plain", seed=1))
