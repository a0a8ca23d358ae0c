"""The coverage study's problems, each with an exact answer.

The intervals' constants were chosen on `TUNING`. The figures to quote are those of `HELD_OUT`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats

from tests.exact import BRIDGE_MEAN, QUEUE_MEAN, bridge, example
from varred_core import Problem


@dataclass(frozen=True)
class Case:
    kind: str
    dimension: int | None  # None where the number of draws is random
    problem: Problem
    truth: float


def of(kind, model, law, truth, **threshold):
    """A case with one declared input, `x`."""
    return Case(kind, np.size(law.mean()), Problem(model, {"x": law}, **threshold), float(truth))


def normals(count):
    return stats.norm(np.zeros(count))


def uniforms(count):
    return stats.uniform(np.zeros(count))


def integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=1e-13, epsrel=1e-13, limit=400)[0]


def call_price(spread, strike):
    """E[(exp(spread Z) - strike)+]."""
    cut = math.log(strike) / spread
    return math.exp(spread**2 / 2) * special.ndtr(spread - cut) - strike * special.ndtr(-cut)


def normal_excess(level):
    """E[(Z - level)+]."""
    return stats.norm.pdf(level) - level * special.ndtr(-level)


def geometric_asian(rng, n):
    log_prices = rng.normal(scale=0.08, size=(n, 16)).cumsum(axis=1)
    return np.maximum(np.exp(log_prices.mean(axis=1)) - 1.05, 0)


def tosses_to_a_head(rng):
    tosses = 1
    while rng.random() > 0.4:
        tosses += 1
    return tosses


def mean_wait(rng, n):
    changes = rng.exponential(0.8, (n, 50)) - rng.exponential(1, (n, 50))
    walk = changes.cumsum(axis=1)
    return (walk - np.minimum.accumulate(walk.clip(max=0), axis=1)).mean(axis=1)


def total_claims(rng):
    return sum(rng.exponential(2) for _ in range(rng.poisson(1.5)))


def shared_birthdays(rng, n):
    days = np.sort(rng.integers(60, size=(n, 10)), axis=1)
    return (days[:, 1:] == days[:, :-1]).sum(axis=1)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def g_function(x):
    damping = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return ((np.abs(4 * x - 2) + damping) / (1 + damping)).prod(axis=1)


SLOPES = np.array([0.8, 0.48, 0.36])  # of length 1
FADING = 1 / np.arange(1, 101) / np.linalg.norm(1 / np.arange(1, 101))
CREWS = stats.gamma([3, 5, 8], scale=[6, 4, 2.5])
COUNTS = np.arange(200)

TUNING = {
    "cosine": of("smooth", lambda x: np.cos(x / 2), stats.expon(), 0.8),
    "bump": of(
        "smooth",
        lambda x: np.exp(-((x - 0.3) ** 2).sum(axis=1)),
        uniforms(6),
        integral(lambda u: math.exp(-((u - 0.3) ** 2)), 0, 1) ** 6,
    ),
    "damped norm": of(
        "smooth",
        lambda x: 1 / (1 + (x * x).mean(axis=1)),
        normals(30),
        integral(lambda s: stats.chi2.pdf(s, 30) / (1 + s / 30), 0, 300),
    ),
    "call": of(
        "kinked", lambda x: np.maximum(np.exp(0.3 * x) - 1, 0), stats.norm(), call_price(0.3, 1)
    ),
    "bridge": Case("kinked", 5, bridge(), BRIDGE_MEAN),
    "asian call": Case(
        "kinked",
        16,
        Problem(geometric_asian),
        call_price(0.08 * np.linalg.norm(np.arange(1, 17) / 16), 1.05),
    ),
    "ramp and step": of("jumping", lambda x: x + (x < 0.3), stats.uniform(), 0.8),
    "quarter circle": of("jumping", lambda x: (x * x).sum(axis=1) < 1, uniforms(2), math.pi / 4),
    "gap payoff": of(
        "jumping", lambda x: x @ SLOPES * (x @ SLOPES > 0.5), normals(3), stats.norm.pdf(0.5)
    ),
    "lognormal": of("skewed", lambda x: np.exp(x), stats.norm(), math.exp(0.5)),
    "compounding": of("skewed", lambda x: np.exp(x.sum(axis=1) / 3), normals(9), math.exp(0.5)),
    "product": of("skewed", lambda x: (0.5 + x).prod(axis=1), uniforms(10), 1),
    "corner": of(
        "skewed",
        lambda x: np.exp(5 * x.sum(axis=1)) * (x < 0.5).all(axis=1),
        uniforms(4),
        (math.expm1(2.5) / 5) ** 4,
    ),
    "overflow": of(
        "discrete",
        lambda x: np.maximum(x.sum(axis=1) - 34, 0),
        stats.poisson(np.full(10, 3)),
        np.maximum(COUNTS - 34, 0) @ stats.poisson.pmf(COUNTS, 30),
    ),
    "tosses": Case("discrete", None, Problem(tosses_to_a_head), 2.5),
    "far plane": of("rare", lambda x: x @ SLOPES, normals(3), special.ndtr(-2.8), above=2.8),
    "stop loss": of(
        "rare", lambda x: np.maximum(x.sum(axis=1) / 2 - 1.5, 0), normals(4), normal_excess(1.5)
    ),
}

HELD_OUT = {
    "root": of(
        "smooth",
        lambda x: np.sqrt(1 + x),
        stats.expon(),
        math.e * special.gammaincc(1.5, 1) * math.gamma(1.5),
    ),
    "ishigami": of("smooth", ishigami, stats.uniform(np.full(3, -math.pi), 2 * math.pi), 3.5),
    "growth": of("smooth", lambda x: np.exp(0.4 * x @ FADING), normals(100), math.exp(0.08)),
    "slowest crew": of(
        "kinked",
        lambda x: x.max(axis=1),
        CREWS,
        integral(lambda t: 1 - CREWS.cdf(t).prod(), 0, 400),
    ),
    "g function": of("kinked", g_function, uniforms(8), 1),
    "queue": Case("kinked", 100, Problem(mean_wait), QUEUE_MEAN),
    "asset or nothing": of(
        "jumping",
        lambda x: np.exp(0.2 * x) * (x > 0.4),
        stats.norm(),
        math.exp(0.02) * special.ndtr(-0.2),
    ),
    "simplex": of("jumping", lambda x: x[:, 0] * (x.sum(axis=1) < 1), uniforms(3), 1 / 24),
    "stays positive": of(
        "jumping",
        lambda x: x.cumsum(axis=1).min(axis=1) > 0,
        normals(12),
        math.comb(24, 12) / 4**12,
    ),
    "weibull": of("skewed", lambda x: x, stats.weibull_min(0.75), math.gamma(1 + 1 / 0.75)),
    "holdings": of(
        "skewed",
        lambda x: np.exp(0.8 * x[:, :1] + 0.6 * x[:, 1:]).sum(axis=1),
        normals(9),
        8 * math.exp(0.5),
    ),
    "claims": Case("skewed", None, Problem(total_claims), 3),
    "network": of(
        "discrete",
        lambda x: example("network")["is_cut"](x),
        stats.bernoulli(np.full(5, 0.8)),
        2 * 0.2**2 + 2 * 0.2**3 - 5 * 0.2**4 + 2 * 0.2**5,
    ),
    "birthdays": Case("discrete", 10, Problem(shared_birthdays), 10 - 60 * (1 - (59 / 60) ** 10)),
    "large total": of(
        "rare",
        lambda x: x.sum(axis=1),
        stats.gamma(np.full(6, 2)),
        stats.gamma.sf(23, 12),
        above=23,
    ),
    "early failure": of(
        "rare",
        lambda x: x.min(axis=1),
        stats.expon(np.zeros(4)),
        -math.expm1(-0.012),
        below=0.003,
    ),
}
