import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from varred_core import Batch, Integrand, Mixture, Points

seeded = settings(max_examples=12, deadline=None, derandomize=True)


@st.composite
def mixtures(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = count, dimension = draw(st.integers(1, 10)), draw(st.integers(1, 4))
    axes = np.linalg.qr(rng.normal(size=(count, dimension, dimension)))[0]
    return Mixture(
        rng.dirichlet(np.full(count, 3)),
        rng.normal(size=shape),
        rng.uniform(0.3, 2, shape),
        axes if draw(st.booleans()) else None,
    )


def covariances_of(mixture):
    axes = np.eye(mixture.dimension) if mixture.axes is None else mixture.axes
    roots = mixture.spreads[:, :, None] * axes
    return roots.transpose(0, 2, 1) @ roots


class Tail(Integrand):
    cost = 0.0

    def __init__(self, dimension):
        self.dimension = dimension

    def evaluate(self, points, rng):
        return Batch((points.normals[:, :1] > 1).astype(float))


@seeded
@given(mixtures())
def test_weights_and_memberships_follow_from_the_normal_densities(mixture):
    z = np.random.default_rng(1).normal(size=(20, mixture.dimension))
    laws = map(stats.multivariate_normal, mixture.means, covariances_of(mixture))
    parts = mixture.shares[:, None] * [law.pdf(z) for law in laws]
    expected = stats.norm.logpdf(z).sum(axis=1) - np.log(parts.sum(axis=0))
    assert mixture.log_weights(z) == pytest.approx(expected)
    assert mixture.memberships(z) == pytest.approx(parts / parts.sum(axis=0))


@seeded
@given(mixtures())
def test_draws_have_the_mixtures_second_moments(mixture):
    z = mixture.place(Points.random(np.random.default_rng(1), 20_000, mixture.dimension))
    products = z[:, :, None] * z[:, None]
    moments = covariances_of(mixture) + mixture.means[:, :, None] * mixture.means[:, None]
    errors = products.mean(axis=0) - np.tensordot(mixture.shares, moments, 1)
    assert (np.abs(errors) < 4 * stats.sem(products)).all()


@seeded
@given(mixtures())
def test_any_defended_tilt_is_unbiased_with_weights_of_16_at_most(mixture):
    rng, tilted = np.random.default_rng(1), mixture.defended().tilt(Tail(mixture.dimension))
    batch = tilted.evaluate(Points.random(rng, 20_000, tilted.dimension), rng)
    rows = batch.weigh(batch.values)[:, 0]
    assert abs(rows.mean() - stats.norm.sf(1)) < 4 * stats.sem(rows) < 0.05
    assert batch.weights.max() <= 16


def test_the_first_coordinate_alone_sets_the_progress_toward_the_mean():
    uniforms = np.random.default_rng(1).random((50, 2))
    z = Mixture.round(np.array([[3.0, 4.0]])).place(Points(uniforms))
    assert np.abs(z @ [0.6, 0.8] - 5) == pytest.approx(np.abs(stats.norm.ppf(uniforms[:, 0])))


@pytest.mark.parametrize("distance", [0.1, 5, 9, 14])
def test_a_weight_has_ten_digits_however_far_the_other_components_are(distance):
    mixture = Mixture.round(np.array([[distance], [-distance]]))
    points, weights = mixture.tilt(Tail(1)).transform(
        Points.random(np.random.default_rng(1), 2000, 1)
    )
    exact = np.exp(distance**2 / 2) / np.cosh(distance * points.normals[:, 0])
    assert weights == pytest.approx(exact, rel=1e-10, abs=0)
    assert mixture.log_weights(points.normals) == pytest.approx(np.log(exact), abs=1e-10)


def test_it_names_a_wrong_shape():
    with pytest.raises(ValueError, match=r"shape \(k, d\), not \(3,\)"):
        Mixture.round(np.zeros(3))
    with pytest.raises(ValueError, match="3 dimensions, and the integrand 2"):
        Mixture.round(np.zeros((1, 3))).tilt(Tail(2))
