"""Problems with exact answers. Between them they declare something for every kind of technique."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.problems.problem import Auxiliary, Problem


@dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    truth: float
    evaluations: int = 6000


def _bridge(t: Array) -> dict[str, Array]:
    a, b, c, d, e = t.T
    return {"quickest": np.minimum.reduce([a + d, a + c + e, b + c + d, b + e]), "upper": a + d}


def _given_count(rng: np.random.Generator, count: Array) -> Array:
    return np.asarray(np.sqrt(count) + rng.exponential(size=len(count)))


def _mixture(rng: np.random.Generator, n: int) -> dict[str, Array]:
    count = rng.poisson(3, n)
    return {"total": _given_count(rng, count), "count": count}


def _is_cut(up: Array) -> Array:
    a, b, c, d, e = up.T.astype(bool)
    return np.asarray(~(a & d | b & e | a & c & e | b & c & d))


def _failures_before_success(rng: np.random.Generator) -> float:
    total = 0.0
    while (u := rng.random()) > 0.5:
        total += u
    return total


def standard_cases() -> list[Case]:
    count = Auxiliary(
        "count",
        distribution=stats.poisson(3),
        sample_given=_given_count,
        conditional_mean=lambda count: np.sqrt(count) + 1,
        sample=lambda rng, n: rng.poisson(3, n),
    )
    counts, q = np.arange(60), 0.2
    lengths = {"t": stats.uniform(0, [1, 2, 3, 1, 2])}
    normals = {"z": stats.norm(np.zeros(3))}
    return [
        Case("smooth", Problem(lambda z: np.exp(z @ [0.3, 0.2, 0.1]), normals), math.exp(0.07)),
        Case(
            "kinked", Problem(_bridge, lengths, auxiliary=[Auxiliary("upper", mean=1)]), 1339 / 1440
        ),
        Case(
            "event",
            Problem(lambda z: z.sum(axis=1), normals, above=1.5),
            special.ndtr(-(0.75**0.5)),
        ),
        Case(
            "mixture",
            Problem(_mixture, auxiliary=[count]),
            1 + np.sqrt(counts) @ stats.poisson.pmf(counts, 3),
        ),
        Case(
            "network",
            Problem(_is_cut, {"up": stats.bernoulli(np.full(5, 1 - q))}),
            2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5,
        ),
        Case("loop", Problem(_failures_before_success), 0.75, evaluations=1000),
    ]
