"""Rank correlations between declared inputs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from tests.exact import assert_near, codes, variance_per_evaluation
from varred_core import Auxiliary, Points, Problem, ProblemError, VarredError, advise, compare
from varred_core.models.inputs import Inputs
from varred_importance import Proposal

RANK = 0.6
PEARSON = 2 * np.sin(np.pi * RANK / 6)
LOGNORMALS = {"c": stats.uniform(), "a": stats.lognorm(0.5), "b": stats.lognorm(0.4)}
PRODUCT = np.exp((0.25 + 0.16) / 2 + 0.2 * PEARSON) + 0.5
PRODUCT_VARIANCE = (PRODUCT - 0.5) ** 2 * np.expm1(0.41 + 0.4 * PEARSON) + 1 / 12


def product(rank=RANK, **known):
    return Problem(lambda a, b, c: a * b + c, LOGNORMALS, correlation={("a", "b"): rank}, **known)


@pytest.mark.slow
@pytest.mark.parametrize(
    "use",
    [
        None,
        "plain",
        "antithetic",
        "sobol",
        "lattice",
        "latin-hypercube",
        "stratification",
        "control-variates",
        "control-variates,sobol",
        "rotation,sobol",
        "cross-entropy",
    ],
)
def test_every_technique_keeps_the_dependence(use):
    assert_near(advise(product(), use=use, n=8192, seed=1), PRODUCT)


@pytest.mark.parametrize(
    "use", ["conditioning", "stratification", "post-stratification", "control-variates"]
)
def test_a_correlated_input_serves_as_an_auxiliary(use):
    def given_b(b):
        return b * np.exp(0.5 * PEARSON * np.log(b) / 0.4 + 0.125 * (1 - PEARSON**2)) + 0.5

    known = Auxiliary("b", conditional_mean=given_b)
    report = advise(product(auxiliary=[known]), use=use, n=20_000, seed=1, strict=True)
    assert_near(report, PRODUCT)
    # Conditioning gains least: it keeps the 67% of the variance that b explains.
    assert variance_per_evaluation(report) < 0.8 * PRODUCT_VARIANCE


@pytest.mark.parametrize("use", ["stratification", "post-stratification"])
def test_strata_of_two_correlated_inputs_have_the_right_chances(use):
    problem = product(auxiliary=[Auxiliary(("a", "b")), Auxiliary("a")])
    assert_near(advise(problem, use=use, n=20_000, seed=1), PRODUCT)


def test_a_rare_event_of_correlated_inputs_is_found():
    problem = Problem(
        lambda a, b: a * b,
        {name: LOGNORMALS[name] for name in "ab"},
        correlation={("a", "b"): RANK},
        above=40,
    )
    report = advise(problem, rtol=0.03, seed=1)
    assert_near(report, special.ndtr(-np.log(40) / np.sqrt(0.41 + 0.4 * PEARSON)))
    assert report.converged


@pytest.mark.slow
def test_a_proposal_applies_to_an_uncorrelated_input_only():
    free = product(hints=[Proposal({"c": stats.beta(1, 0.9)})])
    assert_near(advise(free, use="importance-sampling", n=8000, seed=1), PRODUCT)
    tied = product(hints=[Proposal({"b": stats.lognorm(0.6)})])
    report = advise(tied, n=20_000, seed=1)
    assert_near(report, PRODUCT)
    assert "plugin-failed" not in codes(report)
    with pytest.raises(VarredError, match="'b' is correlated"):
        advise(tied, use="importance-sampling", n=8000, seed=1)


def test_a_true_claim_of_monotony_survives_negative_correlation():
    problem = Problem(
        lambda a, b: a + b**3,
        {"a": stats.norm(), "b": stats.norm()},
        correlation={("a", "b"): -0.8},
        monotone=True,
    )
    assert_near(advise(problem, n=8000, seed=1, strict=True), 0)


@pytest.mark.slow
def test_two_systems_may_differ_in_their_correlation_alone():
    report = compare(product(), product(rank=0), n=20_000, seed=1)
    assert_near(report, PRODUCT - np.exp(0.205) - 0.5)


MIXED = {
    "t": stats.gamma([[1, 2], [3, 4]]),
    "k": stats.gaussian_kde([1.0, 2, 4, 9]),
    "shares": stats.dirichlet([1, 2, 3]),
    "joint": stats.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], df=3),
    "fixed": 2.0,
}


@settings(max_examples=6)
@given(st.floats(-1, 1), st.floats(-0.6, 0.6), st.floats(-0.6, 0.6))
def test_spearmans_correlations_are_those_asked_for(first, second, third):
    correlation = {
        ("t[0, 1]", "t[-1, 0]"): first,
        ("k", "shares[2]"): second,
        ("joint[1]", "k"): third,
        ("fixed", "k"): 0.5,
    }
    inputs = Inputs.of(Problem(lambda **inputs: 0, MIXED, correlation=correlation))
    uniforms = stats.qmc.Sobol(inputs.dimension, seed=1).random(4096)
    drawn = inputs.place(inputs.invert(Points(uniforms)))
    columns = drawn["t"][:, 0, 1], drawn["t"][:, 1, 0], drawn["k"], drawn["shares"][:, 2]
    found = stats.spearmanr(np.column_stack([*columns, drawn["joint"][:, 1]])).statistic
    expected = np.zeros((5, 5))
    expected[0, 1], expected[2, 3], expected[2, 4] = first, second, third
    # Independent rows would have a standard error of 1/64, and Sobol' points do far better.
    assert np.triu(found, 1) == pytest.approx(expected, abs=1 / 64)


def test_counts_are_coupled_through_their_normal_scores():
    coins = {"coins": stats.bernoulli([0.5, 0.5])}
    problem = Problem(
        lambda coins: coins.all(axis=1), coins, correlation={("coins[0]", "coins[1]"): RANK}
    )
    assert_near(advise(problem, n=20_000, seed=1), 0.25 + np.arcsin(PEARSON) / (2 * np.pi))


def refusal(correlation):
    inputs = (
        {name: stats.norm() for name in "abcde"} | MIXED | {"stable": stats.levy_stable(1.5, 0)}
    )
    with pytest.raises(ProblemError) as caught:
        Problem(lambda **inputs: 0, inputs, correlation=correlation)
    return str(caught.value)


def test_an_impossible_set_is_refused_with_the_pairs_at_fault_only():
    message = refusal({("a", "b"): 0.9, ("b", "c"): 0.9, ("c", "d"): 0.1, ("d", "e"): 0.5})
    assert "('a', 'b'): 0.9, ('b', 'c'): 0.9." in message
    assert "('a', 'c'), which counts as 0" in message
    assert "'d'" not in message


@pytest.mark.parametrize(
    ("correlation", "words"),
    [
        (np.eye(2), "maps pairs"),
        ({"a": 0.5}, "Name two inputs"),
        ({("a", "b"): 1.2}, "from -1 to 1"),
        ({("a", "b"): np.nan}, "from -1 to 1"),
        ({("a", "a"): 0.5}, "it is 1.0"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "it is 0.5"),
        ({("a", "share[0]"): 0.5}, "Did you mean 'shares'"),
        ({("a", "t"): 0.5}, "as in 't[0, 0]'"),
        ({("a", "t[2, 0]"): 0.5}, "has shape (2, 2)"),
        ({("joint[0]", "joint[1]"): 0.5}, "joint law already"),
        ({("a", "stable"): 0.5}, "no usable quantile"),
    ],
)
def test_a_malformed_correlation_is_explained(correlation, words):
    assert words in refusal(correlation)
