"""Going on past runs that fail."""

import math
import random

import numpy as np
import pytest
from scipy import stats

from tests.exact import UNIFORM, assert_near, codes
from varred_core import (
    Auxiliary,
    ModelError,
    Problem,
    ProblemError,
    Quantile,
    Ratio,
    Std,
    UsageError,
    advise,
    compare,
    sweep,
)


def gives_nan(u):
    return np.where(u > 0.8, np.nan, u)


def raises(u):
    if u > 0.8:
        raise RuntimeError("diverged")
    return u


def raises_for_a_batch(u):
    if np.any(u > 0.8):
        raise RuntimeError("diverged")
    return u


FORMS = {
    "NaN": (gives_nan, UNIFORM),
    "one row": (raises, UNIFORM),
    "a batch": (raises_for_a_batch, UNIFORM),
    "bare NaN": (lambda u: math.nan if u > 0.8 else {"y": u}, UNIFORM),
    "rng": (lambda rng: raises(rng.random()), None),
    "rng, n": (lambda rng, n: gives_nan(rng.random(n)), None),
    "seed": (lambda seed: raises(random.Random(seed).random()), None),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("policy", "mean"), [("omit", 0.4), (5, 1.32)])
def test_every_form_goes_on_past_failures(form, policy, mean):
    report = advise(Problem(*FORMS[form], on_failure=policy), n=300, seed=1, use="sobol")
    assert_near(report, mean)
    low, high = report.failures["interval"]
    assert low < 0.2 < high
    assert "runs-failed" in codes(report)


def test_by_default_a_failure_stops_the_run_and_names_the_other_choices():
    with pytest.raises(ModelError, match=r'(?s)diverged.*seed=1.*on_failure="omit"'):
        advise(Problem(raises, UNIFORM), n=300, seed=1)


def test_every_kind_of_target_is_among_the_successes():
    def model(u):
        return {"y": gives_nan(u), "square": u * u}

    exact = {Quantile("y", 0.9): 0.72, Std("y"): 0.8 / 12**0.5, Ratio("square", "y"): 1.6 / 3}
    problem = Problem(model, UNIFORM, target=list(exact), on_failure="omit")
    targets = advise(problem, n=2000, seed=1, use="sobol").targets.values()
    for found, truth in zip(targets, exact.values(), strict=True):
        assert abs(found["estimate"] - truth) < 4 * found["stderr"] < 0.05


def test_a_rare_event_is_among_the_successes_too():
    def model(z, u):
        return np.where(u > 0.7, np.nan, z)

    problem = Problem(model, {"z": stats.norm()} | UNIFORM, above=4, on_failure="omit")
    report = advise(problem, n=20_000, seed=1)
    assert_near(report, stats.norm.sf(4))
    assert report.stderr < 0.2 * report.estimate


def test_each_system_of_a_comparison_omits_its_own_failures():
    first, second = (Problem(f, UNIFORM, on_failure="omit") for f in (gives_nan, lambda u: u))
    assert_near(compare(first, second, n=2000, seed=1, use="sobol"), -0.1)


def test_the_report_says_where_failures_gather():
    problem = Problem(lambda u, v: raises(u) + v, UNIFORM | {"v": stats.norm()}, on_failure=0)
    report = advise(problem, n=200, seed=1)
    assert "gather at high u (0.8" in report.warnings[0]["message"]
    assert "RuntimeError: diverged" in report.failures["first"]


def test_no_failure_leaves_nothing_to_report():
    assert advise(Problem(lambda u: u, UNIFORM, on_failure="omit"), n=100, seed=1).failures is None


def test_a_failure_that_only_a_scout_met_is_allowed_for():
    problem = Problem(lambda u: np.where(u > 0.9999, np.nan, u), UNIFORM, on_failure="omit")
    report = advise(problem, n=200, seed=1)
    assert report.failures["share"] == 0
    assert "Only pilots met them" in report.warnings[0]["message"]
    assert report.estimate - report.interval[0] > 2 / 200 / 12**0.5


@pytest.mark.parametrize("limit", [0.8, 0.99, 0.9999])  # the last is met by the scouts alone
@pytest.mark.parametrize("use", ["plain", "sobol"])
def test_the_reruns_of_a_batch_that_raises_stay_within_n(limit, use):
    rows = []

    def counted(u):
        rows.append(np.size(u))
        return raises_for_a_batch(u * 0.8 / limit)

    report = advise(Problem(counted, UNIFORM, on_failure="omit"), n=300, seed=1, use=use)
    assert 270 < sum(rows) == report.evaluations <= 300
    assert_near(report, 0.4)


@pytest.mark.parametrize("model", [raises, raises_for_a_batch])
def test_a_checkpoint_keeps_the_count(model, tmp_path):
    problem = Problem(model, UNIFORM, on_failure="omit")
    first, again = (advise(problem, n=200, seed=1, checkpoint=tmp_path / "c") for _ in range(2))
    assert (first.failures, first.estimate) == (again.failures, again.estimate)
    assert first.evaluations == again.evaluations


def test_a_model_that_always_fails_is_an_error():
    with pytest.raises(ModelError, match="diverged"):
        advise(Problem(lambda u: raises(u + 1), UNIFORM, on_failure="omit"), n=200, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_failure": "skip"}, "a finite number"),
        ({"on_failure": {"a": 0}}, "no number for the output 'b'"),
        ({"on_failure": 0, "auxiliary": Auxiliary("b", mean=0.5)}, "no value for the auxiliary"),
    ],
)
def test_a_policy_that_cannot_be_followed_is_refused(options, message):
    with pytest.raises(ProblemError, match=message):
        advise(Problem(lambda u: {"a": u, "b": u}, UNIFORM, **options), n=100, seed=1)


@pytest.mark.slow
def test_a_sweep_counts_failures_as_a_number_and_refuses_to_omit_them():
    def model(u, shift=0.0):
        return raises(u) + shift

    study = sweep(Problem(model, UNIFORM, on_failure=5), {"shift": [0.0, 1.0]}, n=600, seed=1)
    for scenario, mean in zip(study.scenarios, (1.32, 2.12), strict=True):
        found = scenario["targets"]["value"]
        assert abs(found["estimate"] - mean) < 4 * found["stderr"]
    with pytest.raises(UsageError, match="cannot omit"):
        sweep(Problem(model, UNIFORM, on_failure="omit"), {"shift": [0.0, 1.0]}, n=600)
