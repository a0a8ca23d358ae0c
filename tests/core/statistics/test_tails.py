import numpy as np
import pytest
from scipy import stats

from varred_core.statistics.tails import CONVINCING, Extremes, pareto_shape, tilted_tail_index
from varred_core.statistics.target import TargetRows

SAMPLES = 100


def is_called_heavy(sample):
    return any(tail.is_heavy(CONVINCING) for tail in Extremes.of(sample).tails(sample, len(sample)))


def share_called_heavy(draw, rows):
    rng = np.random.default_rng(1)
    samples = (draw(rng, rows) for _ in range(SAMPLES))
    return np.mean([is_called_heavy(sample) for sample in samples])


def rare_penalty(rng, rows):
    return rng.random(rows) + rng.uniform(20, 30, rows) * (rng.random(rows) < 0.03)


LIGHT = {
    "lognormal": lambda rng, rows: rng.lognormal(size=rows),
    "far from zero": lambda rng, rows: 1e6 - rng.lognormal(size=rows),
    "mostly zero": lambda rng, rows: rng.exponential(size=rows) * (rng.random(rows) < 0.1),
    "counts": lambda rng, rows: rng.geometric(0.1, rows).astype(float),
    "bounded product": lambda rng, rows: rng.random((rows, 3)).prod(axis=1),
    "rare penalty": rare_penalty,
}


@pytest.mark.parametrize("rows", [64, 200, 4000])
@pytest.mark.parametrize("name", LIGHT)
def test_a_tail_no_worse_than_a_lognormals_is_seldom_called_heavy(name, rows):
    assert share_called_heavy(LIGHT[name], rows) <= 0.05


@pytest.mark.parametrize(
    ("draw", "rows"),
    [
        (lambda rng, rows: rng.pareto(1.5, rows), 10_000),
        (lambda rng, rows: -rng.pareto(1.5, rows) * (rng.random(rows) < 0.2), 30_000),
        (lambda rng, rows: rng.standard_cauchy(rows), 1000),
    ],
    ids=["pareto", "occasional pareto", "cauchy"],
)
def test_an_infinite_variance_is_called_heavy(draw, rows):
    assert share_called_heavy(draw, rows) >= 0.95


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.8])
def test_the_pareto_shape_is_recovered(shape):
    excess = np.sort(stats.genpareto.rvs(shape, size=2000, random_state=1))
    assert abs(pareto_shape(excess) - shape) < 4 * (1 + shape) / np.sqrt(2000)


@pytest.mark.parametrize("index", [1.5, 3])
def test_weights_restore_the_tail_index_of_a_tilted_sample(index):
    proposal = stats.pareto(0.4)
    rows = proposal.rvs(4000, random_state=1)
    weights = stats.pareto.pdf(rows, index) / proposal.pdf(rows)
    assert tilted_tail_index(rows, weights) == pytest.approx(index, rel=0.15)


def test_rows_that_crowd_at_a_bound_are_no_heavy_tail():
    rng = np.random.default_rng(1)
    rows = (1 + 0.01 * rng.standard_t(1, 4096)).clip(0, 3) * (rng.random(4096) > 0.02)
    assert not is_called_heavy(rows)


def defended(rng, rows, narrow):
    """Normal scores, a tenth from their own law and the rest from `narrow`, with their weights."""
    z = np.where(rng.random(rows) < 0.1, rng.normal(size=rows), narrow.rvs(rows, random_state=rng))
    return z, 1 / (0.1 + 0.9 * narrow.pdf(z) / stats.norm.pdf(z))


@pytest.mark.parametrize(
    ("output", "is_light"),
    [(lambda z: np.exp(z) * (z < 4), True), (lambda z: stats.norm.sf(z) ** (-1 / 1.5), False)],
    ids=["bounded", "pareto"],
)
def test_bounded_weights_excuse_only_a_light_output(output, is_light):
    rng = np.random.default_rng(1)
    for _ in range(20):
        z, weights = defended(rng, 4000, stats.norm(2, 1))
        values = output(z) * weights
        assert TargetRows(4000, Extremes.of(values), values, weights).has_light_factors is is_light
