import itertools

import pytest
from scipy import stats

from tests.exact import (
    BRIDGE_MEAN,
    MIXTURE_MEAN,
    UNIFORM,
    assert_near,
    bridge,
    example,
    mixture_given,
    mixture_mean_given,
    tip_codes,
)
from varred_core import Auxiliary, Problem, advise

KNOWN = {
    "distribution": stats.poisson(3),
    "sample_given": mixture_given,
    "conditional_mean": mixture_mean_given,
    "mean": 3,
}


def leaf(declared, monotone):
    if "distribution" in declared:
        return "stratification" if "sample_given" in declared else "post-stratification"
    if "conditional_mean" in declared:
        return "conditioning"
    return "control-variates" if "mean" in declared else "antithetic" if monotone else "plain"


@pytest.mark.parametrize(
    "declared", [each for k in range(5) for each in itertools.combinations(KNOWN, k)], ids="+".join
)
def test_every_combination_of_declarations_reaches_its_leaf_and_runs_it(declared):
    known = Auxiliary("w", **{key: KNOWN[key] for key in declared})
    problem = Problem(example("poisson_mixture")["simulate"], auxiliary=[known])
    report = advise(problem, strategy="tree", n=5000, seed=1)
    assert report.plan == [report.tree["pick"]] == [leaf(declared, monotone=False)]
    assert all(step["reason"] and isinstance(step["answer"], bool) for step in report.tree["path"])
    assert_near(report, MIXTURE_MEAN)


@pytest.mark.parametrize(
    ("declared", "pick"), [(True, "antithetic"), (None, "antithetic"), (False, "plain")]
)
def test_monotonicity_is_declared_or_probed(declared, pick):
    report = advise(bridge(monotone=declared), strategy="tree", n=2000, seed=1)
    assert [step["question"] for step in report.tree["path"]] == ["auxiliary", "monotone"]
    assert report.plan == [pick]
    assert_near(report, BRIDGE_MEAN)


def test_monotone_may_be_in_either_direction():
    problem = Problem(lambda u, v: u**2 - v, UNIFORM | {"v": stats.expon()})
    assert advise(problem, strategy="tree", n=2000, seed=1).plan == ["antithetic"]


def test_the_walk_goes_on_with_the_auxiliaries_that_allowed_a_step():
    def simulate(rng, n):
        a, b = rng.random((2, n))
        return {"x": a + b, "a": a, "b": b}

    a = Auxiliary("a", distribution=stats.uniform())
    b = Auxiliary("b", sample_given=lambda rng, b: b + rng.random(len(b)))
    assert advise(Problem(simulate, auxiliary=[a, b]), strategy="tree", n=2000, seed=1).plan == [
        "post-stratification"
    ]


def test_conditioning_needs_a_conditional_mean_for_every_target():
    def simulate(rng, n):
        y = rng.random(n)
        return {"x": y + rng.normal(size=n), "square": y**2 + rng.normal(size=n), "y": y}

    def pick(means):
        problem = Problem(
            simulate, auxiliary=[Auxiliary("y", conditional_mean=means)], monotone=False
        )
        return advise(problem, strategy="tree", n=4000, seed=1)

    assert pick(lambda y: y).plan == ["plain"]
    both = pick(lambda y: {"x": y, "square": y**2})
    assert both.plan == ["conditioning"]
    assert abs(both.targets["square"]["estimate"] - 1 / 3) < 4 * both.targets["square"]["stderr"]


@pytest.mark.parametrize(
    ("name", "pick"),
    [
        ("mixture", "stratification"),
        ("poisson_mixture", "post-stratification"),
        ("random_sum", "conditioning"),
        ("bridge_control", "control-variates"),
        ("bridge", "antithetic"),
        ("tolerance", "plain"),
    ],
)
def test_there_is_an_example_for_each_leaf(name, pick):
    assert advise(example(name)["problem"], strategy="tree", n=3000, seed=1).plan == [pick]


def test_a_tip_names_the_next_declaration_and_its_gain():
    report = advise(example("poisson_mixture")["controlled"], strategy="tree", n=100_000, seed=1)
    assert "declare-conditional-mean" in tip_codes(report)
    gain = float(report.tips[-2]["message"].split("about ")[1].rstrip("x."))
    assert gain == pytest.approx(0.0251312 / 0.0064816, rel=0.2)
