"""The speed benchmark's problems. Each has an exact answer, and declares nothing."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, special, stats

from tests.exact import BRIDGE_MEAN, LENGTHS, QUEUE_MEAN, quickest
from varred_core import Problem


@dataclass(frozen=True)
class Entry:
    problem: Problem
    truth: float
    rtol: float


def normals(count):
    return {"z": stats.norm(np.zeros(count))}


def geometric_asian(steps=48, spread=0.25):
    """A call on the geometric mean of a driftless path, whose logarithm is normal."""

    def payoff(z):
        log_prices = spread / math.sqrt(steps) * z.cumsum(axis=1)
        return np.maximum(np.exp(log_prices.mean(axis=1)) - 1, 0)

    s = spread / math.sqrt(steps) * np.linalg.norm(np.arange(1, steps + 1) / steps)
    return Entry(Problem(payoff, normals(steps)), math.exp(s * s / 2) * special.ndtr(s) - 0.5, 3e-4)


def stays_positive(steps=16):
    """Sparre Andersen: a symmetric walk stays positive with chance C(2n, n) / 4^n."""
    problem = Problem(lambda z: z.cumsum(axis=1).min(axis=1) > 0, normals(steps))
    return Entry(problem, math.comb(2 * steps, steps) / 4**steps, 1e-3)


def damped_norm(count=6):
    truth = integrate.quad(lambda r: stats.chi.pdf(r, count) / (1 + r * r), 0, 20, epsabs=1e-14)[0]
    return Entry(Problem(lambda z: 1 / (1 + (z * z).sum(axis=1)), normals(count)), truth, 5e-6)


def smooth_product():
    def model(u, share):
        return np.exp(u.sum(axis=1) / 3) * (1 + share)

    inputs = {"u": stats.uniform(np.zeros(5)), "share": stats.uniform(0.2, 0.4)}
    return Entry(Problem(model, inputs), (3 * math.expm1(1 / 3)) ** 5 * 1.4, 1e-9)


def slowest_crew():
    crews = stats.gamma([3, 5, 8], scale=[6, 4, 2.5])
    truth = integrate.quad(lambda t: 1 - crews.cdf(t).prod(), 0, 400, epsabs=1e-11, limit=200)[0]
    return Entry(Problem(lambda days: days.max(axis=1), {"days": crews}), truth, 5e-6)


def single_server():
    def mean_wait(work, gap):
        wait, total = np.zeros(len(work)), 0.0
        for change in (work - gap).T:
            wait = np.maximum(wait + change, 0)
            total = total + wait
        return total / 50

    inputs = {"work": stats.expon(0, np.full(50, 0.8)), "gap": stats.expon(np.zeros(50))}
    return Entry(Problem(mean_wait, inputs), QUEUE_MEAN, 1e-3)


def overflow(days=20, capacity=170):
    counts = np.arange(400)
    truth = np.maximum(counts - capacity, 0) @ stats.poisson.pmf(counts, 8 * days)
    inputs = {"arrivals": stats.poisson(np.full(days, 8))}
    return Entry(
        Problem(lambda arrivals: np.maximum(arrivals.sum(axis=1) - capacity, 0), inputs),
        truth,
        2e-3,
    )


def narrow_peak(count=5):
    line = (
        math.sqrt(math.pi / 120) * (special.erf(0.65 * 120**0.5) + special.erf(0.35 * 120**0.5)) / 2
    )
    problem = Problem(
        lambda u: np.exp(-120 * ((u - 0.65) ** 2).sum(axis=1)),
        {"u": stats.uniform(np.zeros(count))},
    )
    return Entry(problem, line**count, 3e-4)


def piston():
    """The cycle time of Kenett and Zacks's piston. The answer is by Gauss's rule."""

    def seconds(mass, area, volume, spring, pressure, ambient, gas):
        force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume
        heat = energy * ambient / gas
        swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * heat) - force)
        return 2 * np.pi * np.sqrt(mass / (spring + area**2 * heat / swept**2))

    ranges = {
        "mass": (30, 60),
        "area": (0.005, 0.02),
        "volume": (0.002, 0.01),
        "spring": (1000, 5000),
        "pressure": (90_000, 110_000),
        "ambient": (290, 296),
        "gas": (340, 360),
    }
    inputs = {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}
    return Entry(Problem(seconds, inputs), 0.4624962362010366, 1e-7)


def lookback(steps=32, spread=0.04):
    """The highest price of a path, by Spitzer's recursion on E[exp(S_k^+)]."""
    widths = spread * np.sqrt(np.arange(1, steps + 1))
    factors, means = 0.5 + np.exp(widths**2 / 2) * special.ndtr(widths), [1.0]
    for count in range(1, steps + 1):
        means.append(factors[:count] @ means[::-1] / count)
    problem = Problem(
        lambda z: np.exp(spread * np.maximum(z.cumsum(axis=1).max(axis=1), 0)) - 1, normals(steps)
    )
    return Entry(problem, means[-1] - 1, 2e-4)


def digital_basket(assets=10, correlation=0.3):
    """One is paid if the assets' geometric mean ends above its strike."""

    def payoff(market, own):
        returns = math.sqrt(correlation) * market[:, None] + math.sqrt(1 - correlation) * own
        return np.exp(0.2 * returns.mean(axis=1)) > 1.05

    spread = 0.2 * math.sqrt(correlation + (1 - correlation) / assets)
    inputs = {"market": stats.norm(), "own": stats.norm(np.zeros(assets))}
    return Entry(Problem(payoff, inputs), special.ndtr(-math.log(1.05) / spread), 2e-4)


def large_total():
    problem = Problem(lambda x: x.sum(axis=1), {"x": stats.gamma(np.full(8, 2))}, above=45)
    return Entry(problem, stats.gamma.sf(45, 16), 0.03)


def either_side():
    problem = Problem(lambda z: np.abs(z @ [0.6, 0, 0.8]), normals(3), above=4.75)
    return Entry(problem, 2 * special.ndtr(-4.75), 5e-3)


ENTRIES = {
    "bridge": Entry(Problem(quickest, LENGTHS), BRIDGE_MEAN, 1e-6),
    "asian call": geometric_asian(),
    "first passage": stays_positive(),
    "norm": damped_norm(),
    "smooth": smooth_product(),
    "slowest crew": slowest_crew(),
    "queue": single_server(),
    "overflow": overflow(),
    "piston": piston(),
    "lookback": lookback(),
    "digital basket": digital_basket(),
    "peak": narrow_peak(),
    "large total": large_total(),
    "either side": either_side(),
}
