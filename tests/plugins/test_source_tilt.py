import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.benchmarks.failures_problems import PATHS
from tests.exact import assert_near
from varred_core import Problem, Segment, UsageError, advise
from varred_source_tilt.mode import Mode
from varred_source_tilt.modes import Modes
from varred_source_tilt.tilts import Shifted, Stepped, fitted
from varred_source_tilt.windows import Windows

seeded = settings(max_examples=8, deadline=None, derandomize=True)
SEEDS = st.integers(0, 2**32)


def sources_of(widths):
    starts = np.cumsum([0, *widths])
    return [Segment(f"{at}", starts[at], width) for at, width in enumerate(widths)]


@pytest.mark.parametrize(("name", "ways"), [("busy period", 1), ("drift either way", 2)])
def test_an_event_that_builds_up_is_found_in_each_of_its_ways(name, ways):
    failure = PATHS[name]
    report = advise(failure.problem, n=8000, seed=1)
    assert "source-tilt" in report.plan
    assert_near(report, failure.chance)
    assert report.stderr < 0.15 * failure.chance
    assert len({row[0] for row in report.to_dict()["exhibits"][0]["rows"]}) == ways


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_queue_with_a_clock_for_each_kind_of_event_overflows_as_it_should(seed):
    failure = PATHS["two clocks"]
    report = advise(failure.problem, use="source-tilt", n=10_000, seed=seed)
    assert_near(report, failure.chance)
    assert report.stderr < 0.1 * failure.chance


def test_it_says_that_it_needs_a_threshold():
    with pytest.raises(UsageError, match="above= or below="):
        advise(Problem(lambda rng: rng.normal(size=99).sum()), use="source-tilt", n=999, seed=1)


def test_a_stepped_tilt_finds_the_models_own_threshold():
    rng = np.random.default_rng(1)
    is_below = rng.random((200, 50)) < 0.6
    uniforms = np.where(is_below, rng.uniform(0, 0.2, (200, 50)), rng.uniform(0.2, 1, (200, 50)))
    source = Segment("coin", 0, 50, family="uniform")
    tilt, _ = fitted(source, stats.norm.ppf(uniforms), np.ones((200, 50)))
    assert tilt.cuts == pytest.approx([0, 0.2, 1], abs=0.002)
    assert tilt.moved_cuts[1] == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / uniforms.size))


@seeded
@given(SEEDS, st.lists(st.integers(1, 30), min_size=1, max_size=3))
def test_a_windows_sum_is_that_of_the_draws_in_it(seed, widths):
    windows = Windows.over(sources_of(widths))
    terms = np.random.default_rng(seed).normal(size=(sum(widths), 1))
    expected = [
        sum(terms[start:end].sum() for start, end in zip(first, past, strict=True))
        for first, past in zip(*windows.bounds, strict=True)
    ]
    assert windows.sums(terms)[:, 0] == pytest.approx(expected)


@seeded
@given(SEEDS, st.integers(1, 12), st.integers(1, 12))
def test_any_tilts_and_shares_leave_a_chance_unbiased(seed, first, second):
    rng, plain = np.random.default_rng(seed), Mode.plain(sources_of([first, second]))
    stepped = Stepped(np.array([0, 0.3, 1]), np.array([0, rng.uniform(0.1, 0.6), 1]))
    modes = [
        Mode(plain.windows, tilts, rng.dirichlet(np.ones(len(plain.shares))))
        for tilts in ([Shifted(0.5, 1.2), stepped], [stepped, Shifted(-0.4, 0.8)])
    ]
    law = Modes(tuple(modes)).defended().pruned().bracketed()
    z = law.draw(rng.random(8000), rng.normal(size=(8000, first + second)))
    rows = np.exp(law.log_weights(z)) * (z.sum(axis=1) > np.sqrt(first + second))
    assert abs(rows.mean() - stats.norm.sf(1)) < 4 * stats.sem(rows) < 0.04


def climb(step, top):
    def simulate(rng):
        level = highest = 1
        while 0 < level < top:
            level += 1 if step(rng) else -1
            highest = max(highest, level)
        return highest

    return Problem(simulate, above=top - 0.5)


@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "chance"),
    [
        (lambda rng: rng.normal() > rng.normal(0.6), stats.norm.cdf(-0.6 / 2**0.5)),
        (lambda rng: rng.exponential(2) < rng.exponential(1), 1 / 3),
    ],
)
def test_competing_draws_are_tilted_by_who_wins(step, chance):
    report = advise(climb(step, 18), n=30_000, seed=1, use="source-tilt")
    odds = (1 - chance) / chance
    exact = (odds - 1) / (odds**18 - 1)
    assert abs(report.estimate - exact) < 4 * report.stderr < exact / 5
