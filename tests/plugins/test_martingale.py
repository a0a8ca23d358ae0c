"""The martingale controls: their means are zero, and their estimates match exact values."""

import itertools
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.exact import assert_near
from tests.queueing import exact_waits
from varred_core import Batch, NotApplicable, Points, Problem, Segment, SharedRows, advise, compare
from varred_core.models.integrand import Integrand
from varred_martingale import Martingale
from varred_martingale.chains import Chain
from varred_martingale.draws import Draws, Inflow
from varred_martingale.jumps import Band
from varred_martingale.powers import Powers
from varred_martingale.sources import CELLS, TabledSource, sources_of
from varred_martingale.sums import Products, Sums, Tails

CUSTOMERS = 40


def mean_wait(gaps, services):
    walk = np.cumsum(services - gaps, axis=1)
    return (walk - np.minimum.accumulate(np.minimum(walk, 0), axis=1)).mean(axis=1)


def exact_mean_wait(service):
    return exact_waits(CUSTOMERS + 1, service)[1:].mean()


def exact_stock_cost(days, demand, limit):
    """Of `stock_cost`, by following the law of the demand since the last order."""
    levels = np.arange(limit + 80)
    law, cost = np.eye(1, limit)[0], 0.0
    for _ in range(days):
        reached = np.convolve(law, stats.poisson.pmf(levels, demand))[: len(levels)]
        cost += reached @ (np.abs(limit + 2 - levels) + 30 * (levels >= limit))
        law = reached[:limit] + np.eye(1, limit)[0] * reached[limit:].sum()
    return cost / days


def stock_cost(demands, limit=25):
    sold, cost = 0, 0
    for demand in demands.T:
        sold = sold + demand
        cost = cost + np.abs(limit + 2 - sold) + 30 * (sold >= limit)
        sold = sold * (sold < limit)
    return cost / demands.shape[1]


def queue_problem(model=mean_wait, service=0.8, **options):
    scales = {"gaps": 1.0, "services": service}
    inputs = {name: stats.expon(scale=np.full(CUSTOMERS, mean)) for name, mean in scales.items()}
    return Problem(model, inputs, **options)


def scripted_queue(service):
    def simulate():
        wait = total = 0.0
        for _ in range(CUSTOMERS):
            wait = max(wait + service * random.expovariate(1) - random.expovariate(1), 0)
            total += wait
        return total / CUSTOMERS

    return simulate


class Cube(Integrand):
    """Stands for the model where a test makes the rows itself."""

    dimension, cost = 2 * CUSTOMERS, 1.0
    segments = tuple(
        Segment(name, start, CUSTOMERS, family="expon")
        for name, start in (("gaps", 0), ("services", CUSTOMERS))
    )

    def evaluate(self, points, rng):
        waits = mean_wait(*np.split(-np.log1p(-points.uniforms) * self.scales, 2, axis=1))
        return Batch(waits[:, None], points=points)

    scales = np.repeat([1.0, 0.8], CUSTOMERS)


def queue_rows(rows, seed):
    rng = np.random.default_rng(seed)
    return Cube().evaluate(Points.random(rng, rows, Cube.dimension), rng)


def shared(batch, units=None, *, forced=True):
    units = np.arange(len(batch)) if units is None else units
    return SharedRows(batch, units, Cube.segments, Cube(), (), forced, np.random.default_rng(0))


def corrections(batch, units=None):
    """(n, t): for each row, the control of the fold that holds it."""
    columns = np.full(batch.values.shape, np.nan)
    for held_out, learnt in Martingale().fit_folds(shared(batch, units)):
        columns[held_out] = learnt.part(batch[np.flatnonzero(held_out)])
    return columns


def every_path(lengths):
    """Sources whose draws take one value on each quarter of (0, 1), and all their paths."""
    draw = np.repeat([-1.0, -1.0, 0.0, 2.0], CELLS // 4) / math.sqrt(1.5)
    starts = np.cumsum([0, *lengths])
    sources = [
        TabledSource("x", at, starts[at], length, length, np.array([draw]), variation=0.0)
        for at, length in enumerate(lengths)
    ]
    quarters = np.array(list(itertools.product([1, 3, 5, 7], repeat=starts[-1]))) / 8
    return sources, Draws(Batch(np.zeros((len(quarters), 1)), points=Points(quarters)))


def assert_mean_zero(columns):
    assert np.abs(columns.mean(axis=0)).max() <= 1e-5 * max(np.abs(columns).max(), 1)


@given(
    lengths=st.sampled_from([(3, 3), (4, 2), (1, 5)]),
    steps=st.integers(1, 4),
    delay=st.integers(0, 1),
    pushes=st.lists(st.integers(-14, 14), min_size=8, max_size=8),
    first=st.integers(0, 9),
    reset=st.none() | st.integers(1, 10),
)
def test_a_chain_has_mean_zero_over_all_paths(lengths, steps, delay, pushes, first, reset):
    sources, draws = every_path(lengths)
    inflows = Inflow(sources[0], steps, delay), Inflow(sources[1], steps)
    tables = np.repeat(np.reshape(pushes, (2, 4)), CELLS // 4, axis=1)
    readings = np.arange(10.0) ** np.array([[1], [2]])
    chain = Chain("queue", dict(zip(inflows, tables, strict=True)), readings, first, reset)
    assert_mean_zero(chain.columns(draws))


@pytest.mark.parametrize("lengths", [(3, 3), (4, 2)])
def test_products_and_powers_have_mean_zero_over_all_paths(lengths):
    (first, second), draws = every_path(lengths)
    slopes = {Sums(source): np.arange(1.0, source.length + 1) for source in (first, second)}
    for control in Products(first, first), Products(first, second), Powers(slopes):
        columns = control.columns(draws)
        assert columns.std(axis=0).min() > 0
        assert_mean_zero(columns)


@pytest.mark.parametrize("quarters", [(0, 1), (1, 3), (0, 3)])
def test_a_band_has_mean_zero_though_the_draws_decide_how_many_are_used(quarters):
    (source,), draws = every_path([6])
    is_last = np.column_stack([draws.points.uniforms[:, :-1] > 3 / 4, np.ones(4**6, bool)])
    stopped = Draws(replace(draws.batch, used=is_last.argmax(axis=1, keepdims=True) + 1))
    columns = Band(source, *(CELLS // 4 * each for each in quarters)).columns(stopped)
    assert columns.std(axis=0).max() > 0
    assert_mean_zero(columns)


def test_a_count_of_failures_is_controlled_at_the_draw_where_it_jumps(monkeypatch):
    def attempts_for_twenty_jobs():
        attempts = done = 0
        while done < 20:
            attempts, done = attempts + 1, done + (random.random() < 0.37)
        return attempts

    report = advise(attempts_for_twenty_jobs, use="martingale", n=600, seed=1)
    assert_near(report, 20 / 0.37)
    monkeypatch.setattr("varred_martingale.fitting.bands", lambda *_: [])
    without = advise(attempts_for_twenty_jobs, use="martingale", n=600, seed=1)
    assert report.stderr < without.stderr / 2


@pytest.mark.parametrize("family", ["uniform", "expon", "norm", "gamma", "poisson", "binom"])
def test_sums_have_mean_zero_when_every_draw_visits_every_cell(family):
    cells = np.random.default_rng(1).permuted(np.tile(np.arange(CELLS), (10, 1)), axis=1)
    draws = Draws(Batch(np.zeros((CELLS, 1)), points=Points((cells.T + 0.3) / CELLS)))
    (source,) = sources_of([Segment("x", 0, 10, family=family)], np.full(10, 3.0))
    for control in Sums(source), Tails(source):
        assert_mean_zero(control.columns(draws))


def test_no_row_is_corrected_by_a_fit_that_saw_its_unit():
    batch, units = queue_rows(96, seed=2), np.arange(96) // 4
    changed = Batch(batch.values + 9 * (units == 7)[:, None], points=batch.points)
    moved = ~np.isclose(corrections(batch, units), corrections(changed, units))[:, 0]
    assert not moved[units == 7].any()
    assert moved.mean() > 0.5


def test_intervals_cover_a_queue_from_a_hundred_rows_and_are_narrow():
    truth, runs = exact_mean_wait(0.8), 8
    reports = [advise(queue_problem(), n=100, seed=s, use="sobol,martingale") for s in range(runs)]
    errors = np.array([report.estimate - truth for report in reports])
    claimed = np.array([report.stderr**2 for report in reports])
    assert np.sum(errors**2 / claimed) < stats.chi2.ppf(0.999, runs)
    assert np.median(claimed) < queue_rows(4000, runs).values.var() / 100 / 30


def test_every_target_is_right_whatever_its_units():
    batch = queue_rows(300, seed=4)
    waits, noise = batch.values[:, 0], np.random.default_rng(5).normal(size=300)
    values = np.column_stack([1e-90 * waits, 1e9 + waits, noise, np.full(300, 2.0)])
    left = values - corrections(Batch(values, points=batch.points))
    truths = [1e-90 * exact_mean_wait(0.8), 1e9 + exact_mean_wait(0.8), 0, 2]
    assert (np.abs(left.mean(axis=0) - truths) <= 4 * left.std(axis=0) / math.sqrt(300)).all()
    assert (left.var(axis=0) <= values.var(axis=0) * [0.05, 0.05, 1.01, 1]).all()


def test_weighted_rows_give_the_mean_under_the_model_s_own_law():
    rng = np.random.default_rng(6)
    shift = np.repeat([-0.05, 0.05], CUSTOMERS)
    normals = rng.normal(size=(500, Cube.dimension)) + shift
    batch = Cube().evaluate(Points(normals=normals), rng)
    weights = np.exp(shift @ shift / 2 - normals @ shift)
    weighted = batch.values[:, 0] * weights
    left = weighted - corrections(Batch(batch.values, weights, points=batch.points))[:, 0]
    assert abs(left.mean() - exact_mean_wait(0.8)) < 4 * stats.sem(left)
    assert left.var() < weighted.var() / 3


def test_it_declines_a_result_that_the_draws_do_not_explain():
    noise = np.random.default_rng(7).normal(size=(300, 1))
    with pytest.raises(NotApplicable, match="explain too little"):
        Martingale().fit(shared(Batch(noise, points=queue_rows(300, seed=8).points), forced=False))


def test_a_script_s_queue_is_found_and_named_by_its_line():
    report = advise(scripted_queue(0.8), n=400, seed=1)
    assert "martingale" in report.plan
    assert_near(report, exact_mean_wait(0.8))
    assert report.variance_ratio > 30
    assert "a simplified queue fed by" in str(report.to_dict()["exhibits"])


def test_two_scenarios_are_compared():
    report = compare(scripted_queue(0.8), scripted_queue(0.7), n=600, seed=1)
    assert "martingale" in report.plan
    assert_near(report, exact_mean_wait(0.8) - exact_mean_wait(0.7))


def test_an_inventory_s_cycles_are_found():
    problem = Problem(stock_cost, {"demands": stats.poisson(np.full(40, 7))})
    report = advise(problem, n=500, seed=1, use="sobol,martingale")
    assert_near(report, exact_stock_cost(40, 7, 25))
    assert report.variance_ratio > 5


def test_a_compounding_result_gains_from_powers():
    problem = Problem(lambda z: np.exp(z.sum(axis=1) / 20), {"z": stats.norm(np.zeros(100))})
    report = advise(problem, n=500, seed=1, use="martingale")
    assert_near(report, math.exp(1 / 8))
    assert report.variance_ratio > 100


def test_a_branching_model_that_stops_at_random_is_right():
    def successes_before_the_tenth_failure():
        successes = failures = 0
        while failures < 10:
            success = random.random() < 0.7
            successes, failures = successes + success, failures + (not success)
        return successes

    report = advise(successes_before_the_tenth_failure, n=600, seed=1, use="sobol,martingale")
    assert_near(report, 10 * 0.7 / 0.3)
    assert report.variance_ratio > 2


def test_a_long_run_is_corrected_by_the_fit_to_its_first_rows():
    report = advise(queue_problem(), n=40_000, seed=1, use="martingale")
    assert_near(report, exact_mean_wait(0.8))
    assert report.variance_ratio > 50
