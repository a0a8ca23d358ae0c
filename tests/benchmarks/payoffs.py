"""Payoffs that are nil on much of their range, with exact answers. Half were never tuned on."""

import math

import numpy as np
from scipy import integrate, signal, special, stats

from tests.benchmarks.problems import Entry, normals
from varred_core import Problem

_CELLS_PER_UNIT = 40_000  # of the log price. Barriers and strikes lie on the cells' edges


def knock_out(payoff, rtol, *, low=-4.0, high=4.0, steps=24, spread=0.25):
    """Paid on the last log price, if all lie between two barriers. The answer is by convolution."""
    step, drift = spread / math.sqrt(steps), -(spread**2) / 2 / steps

    def model(z):
        path = np.cumsum(drift + step * z, axis=1)
        return payoff(np.exp(path[:, -1])) * (path.min(axis=1) > low) * (path.max(axis=1) < high)

    x = (
        np.arange(round(low * _CELLS_PER_UNIT), round(high * _CELLS_PER_UNIT)) + 0.5
    ) / _CELLS_PER_UNIT
    reach = round(9 * step * _CELLS_PER_UNIT)
    kernel = stats.norm.pdf(np.arange(-reach, reach + 1) / _CELLS_PER_UNIT, drift, step)
    density = stats.norm.pdf(x, drift, step)
    for _ in range(steps - 1):
        density = signal.fftconvolve(density, kernel, "same") / _CELLS_PER_UNIT
    truth = density @ payoff(np.exp(x)) / _CELLS_PER_UNIT
    return Entry(Problem(model, normals(steps)), truth, rtol)


def call(strike):
    return lambda price: np.maximum(price - strike, 0)


def put(strike):
    return lambda price: np.maximum(strike - price, 0)


def _one_factor(count, loading):
    inputs = {"market": stats.norm(), "own": stats.norm(np.zeros(count))}
    return inputs, lambda market, own: loading * market[:, None] + math.sqrt(1 - loading**2) * own


def _over_the_market(given):
    markets, weights = np.polynomial.hermite_e.hermegauss(200)
    return weights @ [given(market) for market in markets] / weights.sum()


def tranche(loans, attach, detach, rtol, *, chance=0.05, loading=0.55):
    """The defaults of a one-factor pool that fall between two counts."""
    (inputs, scores), limit = _one_factor(loans, loading), special.ndtri(chance)
    counts = np.arange(loans + 1)
    losses = counts.clip(attach, detach) - attach

    def given(market):
        each = special.ndtr((limit - loading * market) / math.sqrt(1 - loading**2))
        return losses @ stats.binom.pmf(counts, loans, each)

    def model(market, own):
        return losses[(scores(market, own) < limit).sum(axis=1)]

    return Entry(Problem(model, inputs), _over_the_market(given), rtol)


def worst_of_call(assets, strike, rtol, *, spread=0.3, loading=0.7):
    inputs, scores = _one_factor(assets, loading)

    def given(market):
        def all_above(price):
            score = (math.log(price) / spread - loading * market) / math.sqrt(1 - loading**2)
            return special.ndtr(-score) ** assets

        return integrate.quad(all_above, strike, 60, points=[2, 4, 8], epsabs=1e-13)[0]

    def model(market, own):
        return call(strike)(np.exp(spread * scores(market, own).min(axis=1)))

    return Entry(Problem(model, inputs), _over_the_market(given), rtol)


def stop_loss(claims, retention, rtol, *, shape=2.0):
    total = claims * shape
    truth = total * stats.gamma.sf(retention, total + 1) - retention * stats.gamma.sf(
        retention, total
    )
    inputs = {"sizes": stats.gamma(np.full(claims, shape))}
    return Entry(Problem(lambda sizes: call(retention)(sizes.sum(axis=1)), inputs), truth, rtol)


def overrun(crews, tasks, deadline, rtol):
    """Days by which the slowest crew, each with a chain of tasks, misses a deadline."""
    truth = integrate.quad(lambda t: 1 - stats.gamma.cdf(t, 3 * tasks) ** crews, deadline, 200)[0]

    def model(days):
        return call(deadline)(days.reshape(-1, crews, tasks).sum(axis=2).max(axis=1))

    return Entry(Problem(model, {"days": stats.gamma(np.full(crews * tasks, 3))}), truth, rtol)


def tuned():
    return {
        "up-and-out call": knock_out(call(1), 2e-3, high=0.35),
        "down-and-out call": knock_out(call(1.1), 6e-4, low=-0.08, steps=40),
        "down-and-out put": knock_out(put(1), 2e-3, low=-0.3, steps=16),
        "mezzanine": tranche(40, 4, 8, 2e-3),
        "worst of five": worst_of_call(5, 1.0, 5e-4),
        "stop-loss": stop_loss(12, 28, 1e-3),
    }


def held_back():
    return {
        "up-and-out put": knock_out(put(0.95), 6e-4, high=0.1, steps=50),
        "corridor call": knock_out(call(1.05), 2e-3, low=-0.15, high=0.4, steps=12, spread=0.3),
        "surviving bonus": knock_out(call(1.25), 6e-4, low=-0.2, steps=20, spread=0.45),
        "senior tranche": tranche(60, 12, 60, 3e-3, chance=0.08, loading=0.5),
        "worst of twelve": worst_of_call(12, 0.9, 1e-3, spread=0.2, loading=0.8),
        "overrun": overrun(2, 6, 24, 1e-3),
    }
