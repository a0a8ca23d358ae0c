"""Quantiles of laws whose shape changes from draw to draw, where no table can help."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import cython_special as scalar

from varred_core.arrays import Array

_SHORT_WALK = 5  # below this mean, summing the mass function from zero is fastest
_EXPANDED = 3.5  # the expansions below hold their error bound up to this normal score


def poisson_quantile(mean: float, u: float) -> int:
    if not mean or (mean < _SHORT_WALK and u < 1 - 1e-10):
        count, mass = 0, math.exp(-mean)
        while u > mass:
            u -= mass
            count += 1
            mass *= mean / count
        return count
    # The quantile is the whole part of a series in z (Giles 2016), but for an error below `doubt`.
    z, spread = scalar.ndtri(u), math.sqrt(mean)
    bend = z * z + 2
    near, doubt = mean + spread * z + bend * (1 / 6 - z / (72 * spread)), bend * bend / (80 * mean)
    if doubt < near % 1 < 1 - doubt and near > 0 and abs(z) < _EXPANDED:
        return int(near)
    count = max(int(mean + spread * z + bend / 6), 0)
    while scalar.pdtr(count, mean) < u:
        count += 1
    while count and scalar.pdtr(count - 1, mean) >= u:
        count -= 1
    return count


def binomial_quantile(trials: int, chance: float, u: float) -> int:
    if chance > 0.5:
        return trials - binomial_quantile(trials, 1 - chance, 1 - u)
    mean, miss = trials * chance, 1 - chance
    if mean < _SHORT_WALK and 1e-300 < u < 1 - 1e-10:
        count, mass, odds = 0, math.exp(trials * math.log1p(-chance)), chance / miss
        while u > mass and count < trials:
            u -= mass
            mass *= odds * (trials - count) / (count + 1)
            count += 1
        return count
    z, spread = scalar.ndtri(u) if u < 1 else 8.3, math.sqrt(mean * miss)
    square, both = z * z, chance * miss
    near = mean + spread * z + (2 + 2 * chance + (miss - chance) * square) / 6
    if mean >= _SHORT_WALK and abs(z) < _EXPANDED:
        near += z * (14 * both - 2 - (1 + 2 * both) * square) / (72 * spread)
        doubt = (square + 2) * (square + 2) / (80 * mean * miss)
        if doubt < near % 1 < 1 - doubt and 0 < near < trials:
            return int(near)
    count = min(max(int(near), 0), trials)
    while count < trials and scalar.bdtr(count, trials, chance) < u:
        count += 1
    while count and scalar.bdtr(count - 1, trials, chance) >= u:
        count -= 1
    return count


def _poisson_quantiles(mean: Array, u: Array) -> Array:
    z = special.ndtri(u)
    guess = np.floor(mean + np.sqrt(mean) * z + (z * z + 2) / 6).clip(0)
    return _settle(special.pdtr, guess, u, mean)


def _binomial_quantiles(trials: Array, chance: Array, u: Array) -> Array:
    def cdf(count: Array, trials: Array, chance: Array) -> Array:
        return np.where(count < trials, special.betainc(trials - count, count + 1, 1 - chance), 1.0)

    z, mean = special.ndtri(u), trials * chance
    guess = mean + np.sqrt(mean * (1 - chance)) * z + (1 - 2 * chance) * (z * z - 1) / 6
    return _settle(cdf, np.round(guess).clip(0, trials), u, trials, chance)


def _settle(cdf: Callable[..., Array], guess: Array, u: Array, *parameters: Array) -> Array:
    """Step each guess to the least count whose cdf reaches u."""
    guess = np.asarray(guess)
    counts = guess.ravel()
    levels, *flat = (np.broadcast_to(array, guess.shape).ravel() for array in (u, *parameters))
    short = cdf(counts, *flat) < levels
    rising, falling = short.nonzero()[0], (~short & (counts > 0)).nonzero()[0]
    while rising.size:
        counts[rising] += 1
        rising = rising[cdf(counts[rising], *(shape[rising] for shape in flat)) < levels[rising]]
    while falling.size:
        enough = cdf(counts[falling] - 1, *(shape[falling] for shape in flat)) >= levels[falling]
        counts[falling[enough]] -= 1
        falling = falling[enough & (counts[falling] > 0)]
    return counts.reshape(guess.shape)


def _for_doubles(function: Any) -> Any:
    """Where SciPy has a version for each type, this spares every call the choice among them."""
    return (getattr(function, "__signatures__", None) or {}).get("double", function)


QUANTILE: dict[str, Callable[..., Any]] = {
    "uniform": float,
    "norm": scalar.ndtri,
    "expon": lambda u: -math.log1p(-u),
    "gamma": scalar.gammaincinv,
    "beta": _for_doubles(scalar.betaincinv),
    "t": _for_doubles(scalar.stdtrit),
    "poisson": poisson_quantile,
    "binom": binomial_quantile,
}
"""By family: (*shapes, u) -> the quantile."""

QUANTILES: dict[str, Callable[..., Array]] = {
    "uniform": np.asarray,
    "norm": special.ndtri,
    "expon": lambda u: -np.log1p(-u),
    "gamma": special.gammaincinv,
    "beta": special.betaincinv,
    "t": special.stdtrit,
    "poisson": _poisson_quantiles,
    "binom": _binomial_quantiles,
}
"""The same for arrays."""
