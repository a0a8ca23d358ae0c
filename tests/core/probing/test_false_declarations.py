"""What the user declares is tested; what is refuted is dropped, and the answer stays right."""

import numpy as np
import pytest
from scipy import stats

from tests.exact import (
    BRIDGE_MEAN,
    MIXTURE_MEAN,
    NORMAL,
    UNIFORM,
    assert_near,
    bridge,
    bridge_with_route,
    codes,
    mixture,
    mixture_given,
    mixture_mean_given,
    tip_codes,
)
from varred_core import Auxiliary, Problem, Refuted, advise
from varred_importance import Proposal

W = stats.poisson(3)


def shifted(sample_given):
    def simulate(rng, n):
        y = rng.normal(size=n)
        return {"x": y + rng.normal(size=n) + 5, "y": y}

    known = Auxiliary("y", distribution=stats.norm(), sample_given=sample_given)
    return Problem(simulate, auxiliary=[known])


FALSE = {
    "mean": (bridge_with_route(Auxiliary("upper", mean=1.05)), BRIDGE_MEAN, "mean of upper"),
    "an input's mean": (
        bridge(auxiliary=[Auxiliary("t[0]", mean=0.501)]),
        BRIDGE_MEAN,
        "mean of t[0]",
    ),
    "rate": (mixture(distribution=stats.poisson(3.3)), MIXTURE_MEAN, "distribution of w"),
    "family": (mixture(distribution=stats.geom(0.25, loc=-1)), MIXTURE_MEAN, "distribution of w"),
    "support": (mixture(distribution=stats.geom(1 / 3)), MIXTURE_MEAN, "distribution of w"),
    "rate, with strata": (
        mixture(distribution=stats.poisson(3.3), sample_given=mixture_given),
        MIXTURE_MEAN,
        "distribution of w",
    ),
    "5% high": (
        mixture(
            conditional_mean=lambda w: 1.05 * mixture_mean_given(w),
            sample=lambda rng, n: rng.poisson(3, n),
        ),
        MIXTURE_MEAN,
        "conditional_mean of w",
    ),
    "wrong in the tail": (
        mixture(conditional_mean=lambda w: mixture_mean_given(np.minimum(w, 5))),
        MIXTURE_MEAN,
        "conditional_mean of w",
    ),
    "ignores y": (
        mixture(
            distribution=W, sample_given=lambda rng, w: mixture_given(rng, rng.poisson(3, len(w)))
        ),
        MIXTURE_MEAN,
        "sample_given of w",
    ),
    "no size": (shifted(lambda rng, y: y + rng.normal() + 5), 5, "`size` is missing"),
    "sample": (
        mixture(conditional_mean=mixture_mean_given, sample=lambda rng, n: rng.poisson(3.4, n)),
        MIXTURE_MEAN,
        "sample of w",
    ),
    "monotone": (
        Problem(lambda u: (u - 0.5) ** 2, UNIFORM, monotone=True),
        1 / 12,
        "monotone=True",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["tree", "measured"])
@pytest.mark.parametrize(("problem", "truth", "named"), FALSE.values(), ids=FALSE)
def test_a_false_declaration_is_named_and_dropped(problem, truth, named, strategy):
    report = advise(problem, n=100_000, strategy=strategy, seed=1)
    (refutation,) = [
        each["message"] for each in report.warnings if each["code"] == "declaration-refuted"
    ]
    assert named in refutation
    assert_near(report, truth)
    assert report.evaluations <= 100_000


@pytest.mark.parametrize(("problem", "truth", "named"), FALSE.values(), ids=FALSE)
def test_strict_makes_a_refutation_an_error(problem, truth, named):
    with pytest.raises(Refuted) as caught:
        advise(problem, n=100_000, strict=True, seed=1)
    assert named in str(caught.value)


@pytest.mark.parametrize("options", [{"strategy": "tree"}, {}, {"use": "control-variates"}])
def test_the_main_run_refutes_what_is_too_small_for_a_pilot(options):
    report = advise(bridge_with_route(Auxiliary("upper", mean=1.002)), rtol=1e-4, seed=1, **options)
    assert "main run" in report.warnings[0]["message"]
    assert_near(report, BRIDGE_MEAN)
    assert report.converged


def test_a_refutation_at_the_end_of_the_budget_keeps_the_rows():
    report = advise(
        bridge_with_route(Auxiliary("upper", mean=1.003)), n=1_000_000, strategy="tree", seed=1
    )
    assert "declaration-refuted" in codes(report)
    assert "control-variates" not in report.plan
    assert_near(report, BRIDGE_MEAN)
    assert report.stderr < 1.1 * np.sqrt(0.15758 / 1_000_000)


def test_the_tree_walks_on_without_the_refuted_declaration():
    problem = mixture(distribution=stats.poisson(3.3), conditional_mean=mixture_mean_given)
    tree = advise(problem, n=50_000, strategy="tree", seed=1).tree
    assert tree["pick"] == "conditioning"
    assert "refuted" in tree["path"][1]["reason"]


@pytest.mark.parametrize("use", [None, "importance-sampling"])
@pytest.mark.parametrize(
    ("model", "above", "proposal", "truth"),
    [
        (lambda z: z**2, None, stats.uniform(), 1),
        (lambda z: z, 3, stats.uniform(3, 1), stats.norm.sf(3)),
    ],
)
def test_a_proposal_that_misses_part_of_the_answer_is_refuted(model, above, proposal, truth, use):
    problem = Problem(model, NORMAL, above=above, hints=[Proposal({"z": proposal})])
    report = advise(problem, n=100_000, use=use, seed=1)
    assert "declaration-refuted" in codes(report)
    assert_near(report, truth)


@pytest.mark.slow
def test_true_declarations_stand():
    problem = mixture(
        mean=3,
        distribution=W,
        sample_given=mixture_given,
        conditional_mean=mixture_mean_given,
        sample=lambda rng, n: rng.poisson(3, n),
    )
    for seed in range(60):
        assert "declaration-refuted" not in codes(
            advise(problem, n=4000, strategy="tree", seed=seed)
        )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_true_mean_stands_at_any_scale(scale):
    problem = Problem(
        lambda z: {"x": z**2, "y": scale * z}, NORMAL, auxiliary=[Auxiliary("y", mean=0)]
    )
    report = advise(problem, strategy="tree", n=10_000, seed=1)
    assert not report.warnings
    assert_near(report, 1)


def test_the_report_says_when_its_interval_rests_on_a_declaration():
    stand_in = mixture(conditional_mean=mixture_mean_given, sample=lambda rng, n: rng.poisson(3, n))
    assert "rests-on-declaration" in tip_codes(advise(stand_in, n=100_000, strategy="tree", seed=1))
    assert "rests-on-declaration" not in tip_codes(advise(stand_in, n=100_000, use="sobol", seed=1))


def test_a_wrong_mean_is_named_as_the_cause_and_not_asked_for_again():
    def model(z):
        sign = 1.0 * (z.prod(axis=1) > 0)
        return {"value": sign + z[:, 0] / 100, "sign": sign}

    inputs, wrong = {"z": stats.norm(np.zeros(12))}, Auxiliary("sign", mean=0.51)
    report = advise(Problem(model, inputs, auxiliary=[wrong]), n=500_000, seed=1)
    messages = {warning["code"]: warning["message"] for warning in report.warnings}
    assert "Check the declared mean of sign" in messages["plugin-failed"]
    assert "declaration-refuted" in messages
    assert "declare-mean" not in [tip["code"] for tip in report.tips]
