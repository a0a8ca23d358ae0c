import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.benchmarks.failures_problems import LITERATURE, TAIL, TUNING, any_of, normals
from tests.exact import NORMAL, assert_near, codes
from varred_core import Batch, Integrand, Mixture, Points, Problem, Quantile, UsageError, advise
from varred_design_point.planes import Planes
from varred_design_point.resampling import Resampled
from varred_design_point.search import LimitState
from varred_design_point.surrogate import fit

seeded = settings(max_examples=8, deadline=None, derandomize=True)
SEEDS = st.integers(0, 2**32)


def table_of(report):
    (exhibit,) = report.to_dict()["exhibits"]
    return exhibit, [dict(zip(exhibit["columns"], row, strict=True)) for row in exhibit["rows"]]


@pytest.mark.parametrize(
    ("failure", "widest"),
    [
        (LITERATURE["RP25"], 0.15),
        (LITERATURE["RP54"], 0.15),
        (TUNING["two sides in 40"], 0.1),
        (TUNING["product of 8"], 0.06),
    ],
    ids=["wedge", "sum", "two sides", "product"],
)
def test_500_evaluations_give_a_rare_chance_to_a_few_percent(failure, widest):
    report = advise(failure.problem, n=500, seed=1)
    assert "design-point" in report.plan
    assert_near(report, failure.chance)
    assert np.ptp(report.interval) / 2 < widest * failure.chance
    assert report.evaluations <= 500
    assert not report.warnings


def test_a_region_with_a_hundredth_of_the_chance_is_found():
    _, (first, second) = table_of(advise(LITERATURE["RP110"].problem, n=600, seed=1))
    assert (first["x1[0]"], second["x1[1]"]) == pytest.approx((4, 5), abs=0.15)
    assert second["share"] == pytest.approx(TAIL(5) / TAIL(4), rel=0.5)


def test_modes_whose_margins_differ_fiftyfold_in_scale_are_all_traced():
    failure = TUNING["3 modes in 12"]
    report = advise(failure.problem, n=1000, seed=1)
    assert_near(report, failure.chance)
    distances = [row["distance"] for row in table_of(report)[1]]
    assert distances == pytest.approx([3.8, 4.0, 4.3], abs=0.11)


@pytest.mark.slow
def test_no_part_of_a_chain_is_hidden_behind_the_others():
    problem = Problem(lambda z: z.max(axis=1), {"z": normals(40)[0]}, above=4.5)
    report = advise(problem, n=3000, seed=1)
    assert "design-point" in report.plan
    assert_near(report, any_of(TAIL(np.full(40, 4.5))))


def test_the_exhibit_has_the_textbook_figures_of_resistance_less_load():
    inputs = {"resistance": stats.norm(100, 8), "load": stats.norm(60, 6)}
    problem = Problem(lambda resistance, load: resistance - load, inputs, below=0)
    exhibit, (region,) = table_of(advise(problem, n=500, seed=1))
    assert float(exhibit["text"].split()[4].rstrip(".")) == pytest.approx(4, abs=0.015)
    assert region["distance"] == pytest.approx(4, abs=0.1)
    assert (region["resistance"], region["load"]) == pytest.approx((74.4, 74.4), abs=0.8)
    assert exhibit["chart"]["y"] == pytest.approx([0.64, 0.36], abs=0.04)


def test_correlated_inputs_are_shown_as_scores():
    inputs = {"a": stats.norm(), "b": stats.norm()}
    problem = Problem(lambda a, b: a + b, inputs, correlation={("a", "b"): 0.5}, above=7)
    report = advise(problem, n=400, seed=1)
    assert_near(
        report, TAIL(7 / np.sqrt(2 + 4 * np.sin(np.pi / 12)))
    )  # the correlation is of ranks
    assert table_of(report)[0]["columns"][-2:] == ["a (score)", "b (score)"]


def test_a_model_that_breaks_far_out_is_not_run_there_again():
    def root(a, b):
        return np.sqrt(np.where(a > -6, a + 6, np.nan)) * 0 + b

    report = advise(Problem(root, {"a": stats.norm(), "b": stats.norm()}, above=3), n=600, seed=1)
    assert "design-point" in report.plan
    assert_near(report, TAIL(3))


@pytest.mark.slow
def test_a_far_quantile_is_found_from_few_evaluations():
    def total(x):
        return {"total": x.sum(axis=1)}

    inputs = {"x": stats.expon(scale=np.ones(4))}
    report = advise(Problem(total, inputs, target=Quantile("total", 1 - 1e-4)), n=3000, seed=1)
    assert "design-point" in report.plan
    assert_near(report, stats.gamma.isf(1e-4, 4))
    assert np.ptp(report.interval) < 0.5


@pytest.mark.parametrize(
    ("problem", "goal"),
    [
        (Problem(lambda z: z, NORMAL, above=0), {"n": 500}),
        (Problem(lambda z: z, NORMAL, above=4), {"rtol": 0.05}),
    ],
    ids=["a common event", "a cheap model with a tolerance"],
)
def test_it_stands_aside_for(problem, goal):
    assert "design-point" not in advise(problem, seed=1, **goal).plan


def test_it_says_that_it_needs_a_threshold():
    with pytest.raises(UsageError, match="above= or below="):
        advise(Problem(lambda z: z, NORMAL), use="design-point", n=500, seed=1)


def test_an_event_out_of_reach_gets_a_bound():
    report = advise(
        Problem(lambda z: np.tanh(z[:, 0]), {"z": normals(2)[0]}, above=2), n=300, seed=1
    )
    assert report.estimate == 0
    assert "no-events" in codes(report)


class HalfPlane(Integrand):
    dimension, cost = 2, 0.0

    def evaluate(self, points, rng):
        return Batch((points.normals[:, :1] > 2).astype(float))


@seeded
@given(SEEDS, st.sampled_from([1, 4, 16]), st.booleans())
def test_a_wrong_surrogate_biases_nothing(seed, candidates, broad):
    rng = np.random.default_rng(seed)
    z = 3 * rng.normal(size=(20, 2))
    surrogate = fit(z, z @ rng.normal(size=2) - 1, [slice(None)], Planes.none(2), None)
    law = Mixture.round(np.array([[2.0, 0.5]])).mixed_with(
        Mixture.round(np.zeros((1, 2)), 1.5), 0.3
    )
    limit = LimitState(surrogate, error=0.1, gap=1, reach=8)
    resampled = Resampled(HalfPlane(), law, limit, candidates, broad=broad)
    batch = resampled.evaluate(Points.random(rng, 6000, 3), rng)
    rows = batch.weigh(batch.values)[:, 0]
    assert abs(rows.mean() - TAIL(2)) < 4 * stats.sem(rows) < TAIL(2) / 2


@seeded
@given(SEEDS, st.integers(1, 5))
def test_the_surrogates_gradient_is_that_of_its_values(seed, dimension):
    rng = np.random.default_rng(seed)
    z, at = rng.normal(size=(40, dimension)), rng.normal(size=(1, dimension))
    planes = Planes.through(rng.normal(size=(2, dimension)))
    margins, pools = planes.depths(z).max(axis=1) + np.sin(z).prod(axis=1), [slice(None)]
    surrogate = fit(z, margins, pools, planes, fit(z, margins, pools, planes, None))
    steps = 1e-4 * np.eye(dimension)
    slopes = (surrogate.predict(at + steps)[0] - surrogate.predict(at - steps)[0]) / 2e-4
    assert surrogate.gradients(at)[0] == pytest.approx(slopes, rel=1e-3, abs=1e-4)


def test_a_bowl_in_60_dimensions_is_learnt_from_80_rows():
    def bowl(z):
        return z @ np.linspace(-1, 1, 60) - (z * z).sum(axis=1) / 10

    z, unseen = np.random.default_rng(1).normal(size=(2, 80, 60))
    surrogate = fit(z, bowl(z), [slice(None)], Planes.none(60), None)
    assert surrogate.predict(unseen)[0] == pytest.approx(bowl(unseen), abs=0.1)


@pytest.mark.parametrize("ratio", [1e3, 1e9])
def test_a_series_system_may_have_its_margins_in_unlike_units(ratio):
    inputs = {"stress": stats.norm(), "sag": stats.norm()}
    problem = Problem(
        lambda stress, sag: np.minimum(ratio * (3.5 - stress), 3.8 - sag), inputs, below=0
    )
    report = advise(problem, n=1000, seed=1)
    assert_near(report, 1 - stats.norm.cdf([3.5, 3.8]).prod())
    assert [row[2] for row in report.exhibits[0]["rows"]] == pytest.approx([3.5, 3.8], abs=0.05)


@pytest.mark.parametrize(("failed", "parts"), [(2, 2), (2, 4), (3, 5)])
def test_every_cut_set_of_a_redundant_system_is_found(failed, parts):
    lives = {"life": stats.expon(scale=np.full(parts, 1000))}
    problem = Problem(lambda life: np.sort(life, axis=1)[:, failed - 1], lives, below=5)
    report, chance = advise(problem, n=2500, seed=1), -np.expm1(-5 / 1000)
    assert_near(report, stats.binom.sf(failed - 1, parts, chance))
    assert report.stderr < 0.03 * report.estimate
    distance = np.sqrt(failed) * stats.norm.isf(chance)
    assert report.exhibits[0]["rows"][0][2] == pytest.approx(distance, abs=0.05)


def test_the_search_stays_where_the_model_runs():
    inputs = {"strength": stats.norm(100, 15), "load": stats.norm(40, 9.5)}
    problem = Problem(lambda strength, load: np.sqrt(strength) - np.sqrt(load), inputs, below=0)
    report = advise(problem, n=1000, seed=1)
    assert "design-point" in report.plan
    assert_near(report, stats.norm.sf(60 / np.hypot(15, 9.5)))
