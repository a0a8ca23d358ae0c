import time
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from scipy.stats import qmc

import varred_sobol
from tests.exact import assert_near, codes
from varred_core import Auxiliary, Problem, advise
from varred_lattice import FoldedLattice
from varred_sobol import ScrambledSobol


class Zeros:
    def integers(self, high, size, dtype):
        return np.zeros(size, dtype)


@pytest.mark.parametrize("dimension", [3, 40, 200])
def test_unscrambled_points_are_scipys(dimension):
    sobol = ScrambledSobol(dimension)
    ours = sobol.points(sobol.randomize(1, 2**10, Zeros()), 0, 2**10, None).uniforms
    theirs = qmc.Sobol(dimension, scramble=False).random(2**10)
    assert ours[ours[:, 0].argsort()] == pytest.approx(theirs[theirs[:, 0].argsort()], abs=1e-15)


@pytest.mark.skipif(varred_sobol._points is None, reason="it was not compiled")
@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.sampled_from([1, 2, 16, 17, 70, 1030]),
    st.integers(1, 3),
    st.integers(0, 10),
    st.integers(0, 1000),
)
def test_sobol_points_have_the_same_bits_compiled_or_not(dimension, replicates, levels, stretch):
    sobol = ScrambledSobol(dimension)
    keys = sobol.randomize(replicates, 2**20, np.random.default_rng(stretch))

    def points():
        return sobol.points(keys, stretch << levels, 1 << levels, np.random.default_rng(1)).uniforms

    compiled = points()
    with mock.patch.object(varred_sobol, "_points", None):
        assert np.array_equal(compiled, points())


def test_sobol_keys_serve_only_the_length_that_they_were_made_for():
    sobol, rng = ScrambledSobol(3), np.random.default_rng(1)
    with pytest.raises(ValueError, match="shorter sequence"):
        sobol.points(sobol.randomize(1, 64, rng), 64, 64, rng)


@pytest.mark.parametrize(
    ("sampler", "cells"),
    [(ScrambledSobol(5), 256), (ScrambledSobol(20), 256), (FoldedLattice(5), 128)],
)
def test_every_aligned_stretch_covers_each_coordinate_evenly(sampler, cells):
    rng = np.random.default_rng(1)
    u = sampler.points(sampler.randomize(3, 2**20, rng), 5 * 256, 256, rng).uniforms
    assert 0 < u.min() < u.max() < 1
    for coordinate in u.reshape(3, 256, -1).transpose(0, 2, 1).reshape(-1, 256):
        assert (np.bincount((coordinate * cells).astype(int)) == 256 // cells).all()


def test_the_lattice_beats_sobol_points_on_a_smooth_function():
    problem = Problem(lambda u: np.exp(u.sum(axis=1)), {"u": stats.uniform(np.zeros(3))})
    lattice, sobol = (advise(problem, use=use, n=300_000, seed=1) for use in ("lattice", "sobol"))
    assert_near(lattice, np.expm1(1) ** 3)
    assert lattice.stderr < sobol.stderr / 2


def test_the_radius_first_makes_a_norm_one_dimensional():
    problem = Problem(lambda z: np.linalg.norm(z, axis=1), {"z": stats.norm(np.zeros(10))})
    report = advise(problem, rtol=1e-5, seed=1)
    assert "radial" in report.plan
    assert_near(report, np.sqrt(2) * special.gamma(5.5) / special.gamma(5))


def two_kinds(sample_given):
    def simulate(rng):
        kind = rng.integers(2)
        return {"x": sample_given(rng, kind), "kind": kind}

    return Problem(
        simulate,
        auxiliary=[Auxiliary("kind", distribution=stats.bernoulli(0.5), sample_given=sample_given)],
    )


def ratio_of_rows(report):
    first, second = (row[2] for row in report.exhibits[0]["rows"])
    return second / first


@pytest.mark.parametrize(
    ("options", "ratio"),
    [
        ("allocation=proportional", 1),
        ("allocation=neyman", 2),
        ("allocation=cost-aware:costs=1/16", 0.5),
    ],
)
def test_rows_go_as_probability_times_spread_over_root_cost(options, ratio):
    problem = two_kinds(lambda rng, kind: rng.normal(kind, 1 + kind))
    report = advise(problem, use=f"stratification:{options}", n=20_000, seed=1)
    assert ratio_of_rows(report) == pytest.approx(ratio, rel=0.15)
    assert_near(report, 0.5)


@pytest.mark.usefixtures("simulated_time")
def test_measured_costs_are_reported_and_replayed():
    def sample_given(rng, kind):
        if kind:
            time.sleep(1e-3)
        return rng.normal(kind)

    report = advise(
        two_kinds(sample_given), use="stratification:allocation=cost-aware", n=2000, seed=1
    )
    assert "timing-decided" in codes(report)
    assert ratio_of_rows(report) < 0.7
    assert advise(two_kinds(sample_given), **report.replay).estimate == report.estimate


def test_thin_post_strata_are_merged():
    problem = Problem(lambda k: k**2, {"k": stats.poisson(20)}, auxiliary=[Auxiliary("k")])
    report = advise(problem, use="post-stratification:bins=64", n=400, seed=1)
    rows = report.exhibits[0]["rows"]
    assert min(row[2] for row in rows) >= 20
    assert sum(row[1] for row in rows) == pytest.approx(1)
    assert_near(report, 420)


def test_the_model_does_not_run_where_the_auxiliary_can_be_sampled():
    rows = []

    def simulate(rng, n):
        rows.append(n)
        y = rng.random(n)
        return {"x": y + rng.normal(size=n), "y": y}

    known = Auxiliary("y", conditional_mean=lambda y: y, sample=lambda rng, n: rng.random(n))
    assert_near(
        advise(Problem(simulate, auxiliary=[known]), strategy="tree", n=1_000_000, seed=1), 0.5
    )
    assert sum(rows) < 50_000


@pytest.mark.parametrize("use", ["sobol", "lattice", "rotation,sobol"])
def test_draws_that_no_point_covers_follow_the_seed(use):
    def model(x):
        return x.sum(axis=1) + np.random.default_rng().vonmises(0, 1, len(x))

    problem = Problem(model, {"x": stats.norm(np.zeros(3))})
    assert (
        advise(problem, use=use, n=3000, seed=1).estimate
        == advise(problem, use=use, n=3000, seed=1).estimate
    )


def test_coordinates_past_the_sequence_follow_the_seed():
    problem = Problem(lambda u: u[:, -1], {"u": stats.uniform(np.zeros(1030))})
    first, again = (advise(problem, use="sobol", n=500, seed=1).estimate for _ in range(2))
    assert first == again
