import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import varred_surrogate
from tests.benchmarks.budget_problems import beam, friedman
from tests.benchmarks.problems import geometric_asian
from tests.exact import assert_near, codes
from varred_core import (
    Batch,
    Control,
    LearntControl,
    Points,
    Problem,
    Segment,
    SharedRows,
    advise,
    compare,
    law_of,
)
from varred_surrogate import Surrogate, fitting
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.fitting import fits_without
from varred_surrogate.likelihood import Likelihood

LAWS = {
    "uniform": stats.uniform,
    "normal": stats.norm,
    "exponential": stats.expon,
    "coin": lambda zeros: stats.bernoulli(zeros + 0.3),
    "heavy": lambda zeros: stats.pareto(zeros + 1.5),
}
BEAM, BEAM_MEAN = beam()


def fit(points, values, coordinates):
    return next(fits_without(points, values, coordinates, np.arange(len(values)), []))


def sample_of(laws, width, rows, rng):
    """Independent points of several inputs, as the surrogate reads them."""
    segments = tuple(
        Segment(name, width * at, width, law_of(LAWS[name](np.zeros(width))))
        for at, name in enumerate(laws)
    )
    points = Points.random(rng, rows, width * len(laws))
    draws = tuple(segment.law.invert(points[:, segment.columns]) for segment in segments)
    return points, Coordinates.of(Batch(np.zeros((rows, 1)), draws=draws), points, segments)


def rough_target(points, rng):
    z = points.normals
    index = z @ rng.normal(size=z.shape[1]) / np.sqrt(z.shape[1])
    return (np.abs(index - 0.5) + np.sin(2 * z[:, 0]) * z[:, -1] / 2)[:, None]


def half_width(report):
    return (report.interval[1] - report.interval[0]) / 2


@pytest.mark.slow
@settings(max_examples=10)
@given(
    laws=st.lists(st.sampled_from(list(LAWS)), min_size=1, max_size=2),
    width=st.sampled_from([1, 2, 8]),
    seed=st.integers(0, 99),
)
def test_a_surrogate_has_the_mean_that_it_claims(laws, width, seed):
    rng = np.random.default_rng(seed)
    points, coordinates = sample_of(laws, width, 60, rng)
    surrogate = fit(points, rough_target(points, rng), coordinates)
    nets = [qmc.Sobol(points.shape[1], rng=rng).random(1024) + 2.0**-31 for _ in range(12)]
    means = [surrogate(Points(net)).mean() for net in nets]
    assert abs(np.mean(means) - surrogate.mean[0]) <= 5 * stats.sem(means) + 1e-12


@pytest.mark.parametrize("most_rows", [120, 48])
def test_no_row_is_corrected_by_a_fit_that_saw_its_unit(most_rows, monkeypatch):
    monkeypatch.setattr(varred_surrogate, "_MOST_ROWS", most_rows)
    rng = np.random.default_rng(1)
    points, coordinates = sample_of(["normal", "uniform"], 2, 120, rng)
    values, units = rough_target(points, rng), np.arange(120) % 12

    def corrections(values):
        batch, columns = Batch(values, points=points), np.full(values.shape, np.nan)
        rows = SharedRows(batch, units, coordinates.segments, None, (), True, rng)
        for held_out, learnt in Surrogate().fit_folds(rows):
            columns[held_out] = learnt.part(batch[np.flatnonzero(held_out)])
        return columns

    moved = np.abs(corrections(values + 3 * (units == 7)[:, None]) - corrections(values))
    assert moved[units == 7].max() < 1e-8
    assert moved[units != 7].min() > 1e-6


def test_the_gradient_of_the_deviance_is_its_slope():
    rng = np.random.default_rng(1)
    features = rng.normal(size=(2, 30, 4))
    grams = features @ features.transpose(0, 2, 1)
    likelihood = Likelihood(rng.normal(size=30), rng.normal(size=(30, 2)), grams)
    parameters = rng.uniform(0.2, 1, 8)
    slopes = [
        (likelihood.deviance(parameters * step)[0] - likelihood.deviance(parameters / step)[0])
        / 2e-5
        for step in np.exp(1e-5 * np.eye(8))
    ]
    assert likelihood.deviance(parameters)[1] == pytest.approx(slopes, abs=1e-5)


@pytest.mark.slow
def test_it_is_chosen_for_a_smooth_model_and_beats_sobol_points_alone():
    report = advise(BEAM, n=256, seed=1)
    assert report.plan == ["sobol", "surrogate"]
    assert_near(report, BEAM_MEAN)
    assert half_width(report) < half_width(advise(BEAM, n=256, use="sobol", seed=1)) / 5


@pytest.mark.slow
def test_intervals_from_few_rows_cover_and_are_not_far_too_wide():
    entry, seeds = geometric_asian(steps=16), 30
    reports = [advise(entry.problem, n=64, use="sobol,surrogate", seed=s) for s in range(seeds)]
    misses = np.array([abs(report.estimate - entry.truth) for report in reports])
    widths = np.array([half_width(report) for report in reports])
    assert (misses > widths).sum() <= stats.binom.isf(1e-3, seeds, 0.05)
    assert np.median(widths) < 4 * np.sqrt(np.mean(misses**2))


@pytest.mark.slow
def test_it_finds_a_few_inputs_among_many():
    problem, truth = friedman()
    report = advise(problem, n=400, use="sobol,surrogate", seed=1)
    assert_near(report, truth)
    assert report.variance_ratio > 1000


def test_it_finds_one_direction_along_a_path_longer_than_the_run():
    entry = geometric_asian(steps=300)
    report = advise(entry.problem, n=256, use="sobol,surrogate", seed=1)
    assert_near(report, entry.truth)
    assert report.variance_ratio > 30


def test_it_learns_from_a_simulation_s_draws():
    def simulate(rng):
        return math.exp(-rng.exponential(0.5)) * rng.normal(2, 0.3) * (1 + rng.random())

    report = advise(simulate, n=256, seed=1)
    assert "surrogate" in report.plan
    assert_near(report, 2.0)
    assert report.variance_ratio > 300


def test_it_learns_a_difference():
    inputs = {"z": stats.norm(np.zeros(6))}
    first = Problem(lambda z: np.exp(z.sum(axis=1) / 6), inputs)
    second = Problem(lambda z: np.exp(z.sum(axis=1) / 12), inputs)
    report = compare(first, second, n=512, use="sobol,surrogate", seed=1)
    assert_near(report, math.exp(1 / 12) - math.exp(1 / 48))


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["surrogate", "antithetic,surrogate", "warp,sobol,surrogate"])
def test_it_follows_other_designs_and_weights(plan):
    assert_near(advise(BEAM, n=700, use=plan, seed=1), BEAM_MEAN)


def test_a_short_run_of_a_cheap_model_never_fits_one(monkeypatch):
    fits = []
    monkeypatch.setattr(varred_surrogate, "_prepared", fits.append)
    assert advise(BEAM, rtol=1e-3, seed=1).converged
    assert fits == []


@pytest.mark.slow
def test_a_long_run_subtracts_the_surrogate_of_its_first_rows():
    report = advise(BEAM, n=20_000, use="surrogate", seed=1)
    assert_near(report, BEAM_MEAN)
    assert report.variance_ratio > 1000


@pytest.mark.slow
def test_each_target_gets_a_fit_of_its_own_or_keeps_its_plain_estimate():
    def model(z):
        return {
            "growth": np.exp(z[:, :3].mean(axis=1)),
            "wave": np.cos(z[:, 3:].sum(axis=1) / 2),
            "hash": z.sum(axis=1) * 1e4 % 1,
        }

    report = advise(Problem(model, {"z": stats.norm(np.zeros(6))}), n=512, seed=1)
    truths = {"growth": math.exp(1 / 6), "wave": math.exp(-3 / 8), "hash": 0.5}
    for name, largest_error in {"growth": 2e-3, "wave": 3e-3, "hash": 2e-2}.items():
        target = report.targets[name]
        assert abs(target["estimate"] - truths[name]) < 4 * target["stderr"] < 4 * largest_error


def test_it_stands_aside_where_there_is_nothing_to_learn():
    problem = Problem(lambda z: z.sum(axis=1) * 1e4 % 1, {"z": stats.norm(np.zeros(6))})
    report = advise(problem, n=256, seed=1)
    assert "surrogate" not in report.plan
    assert "plugin-failed" not in codes(report)


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
def test_units_do_not_matter(scale):
    def run(scale):
        problem = Problem(lambda **inputs: scale * BEAM.model(**inputs), BEAM.inputs)
        return advise(problem, n=64, use="sobol,surrogate", seed=1)

    assert np.divide(run(scale).interval, scale) == pytest.approx(run(1.0).interval, rel=1e-6)


@pytest.mark.parametrize("width", [1, 20])
def test_a_constant_target_is_fitted_as_that_constant(width):
    points, coordinates = sample_of(["normal"], width, 30, np.random.default_rng(1))
    surrogate = fit(points, np.full((30, 1), 2.5), coordinates)
    assert surrogate.mean == pytest.approx(2.5)
    assert surrogate(points) == pytest.approx(2.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_forced_fit_to_a_few_events_does_not_run_wild(seed):
    problem = Problem(
        lambda down: down.sum(axis=1) >= 3, {"down": stats.bernoulli(np.full(5, 0.25))}
    )
    report = advise(problem, n=100, use="surrogate", seed=seed)
    truth = stats.binom.sf(2, 5, 0.25)
    assert abs(report.estimate - truth) < 4 * math.sqrt(truth * (1 - truth) / 100)


def test_it_gives_up_when_another_adjustment_is_far_ahead(monkeypatch):
    def growth(z):
        return np.exp(z[:, 0]) * np.abs(z[:, 1])

    class Oracle(LearntControl, Control):
        name, order = "oracle", 1

        def fit(self, rows):
            return self

        def __call__(self, batch):
            mean = math.sqrt(2 * math.e / math.pi)
            return 0.9999 * (growth(batch.points.normals)[:, None] - mean)

        def doubt(self, values, residuals, rows):
            return np.zeros(1)

    priors, fit_process = [], fitting.fit_process
    monkeypatch.setattr(fitting, "fit_process", lambda *a: priors.append(a) or fit_process(*a))
    problem = Problem(growth, {"z": stats.norm(np.zeros(2))})
    advise(problem, n=128, seed=1)
    unrivalled = len(priors)
    assert advise(problem, n=128, techniques=[Oracle()], seed=1).plan == ["sobol", "oracle"]
    assert 0 < len(priors) - unrivalled < unrivalled
