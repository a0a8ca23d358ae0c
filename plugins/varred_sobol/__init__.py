"""Scrambled Sobol' points: a sequence that fills the cube far more evenly than chance does.

    point i = shift XOR (the XOR of the scrambled direction numbers picked by the bits of i)

Each replicate has its own linear scramble and digital shift, so it is unbiased, and the interval
comes from the spread between replicates. The variance falls as n^-3 at best, for a smooth f in few
dimensions, and is about that of plain sampling at worst. Sobol' (1967); Matoušek (1998); Owen
(1997). The direction numbers are Joe and Kuo's (2008), read from SciPy.
"""

from functools import lru_cache
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy.stats import qmc

from varred_core import Array, Design, Pilot, Points, SequenceSampler, Technique, hookimpl

USEFUL_DIMENSION = 1024
"""Coordinates past these are independent uniforms."""

try:
    _points: ModuleType | None = import_module("varred_sobol._points")
except ImportError:  # there was no compiler, which changes nothing but the speed
    _points = None

_DIGITS = 52  # of a double's fraction
_LEVELS = 30
_ONE = np.float64(1).view(np.uint64)
_FLIPPED_BIT = np.log2(np.arange(1, 2**12) & -np.arange(1, 2**12)).astype(np.intp)


class Sobol(Design):
    """Scrambled low-discrepancy points; the best general design."""

    name = "sobol"
    order = 10

    def learn(self, pilot: Pilot) -> SequenceSampler:
        return ScrambledSobol(pilot.integrand.dimension)


class ScrambledSobol(SequenceSampler):
    """A key is the shift and the columns of a lower-triangular matrix, as fractions of 52 bits."""

    longest = 2**_LEVELS
    stretches_cancel = True

    def __init__(self, dimension: int) -> None:
        self.dimension, self.covered = dimension, min(dimension, USEFUL_DIMENSION)
        self.reads_rng = dimension > USEFUL_DIMENSION

    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Array:
        levels = length.bit_length() - 1
        keys = rng.integers(
            2**_DIGITS, size=(levels + 1, replicates, self.covered), dtype=np.uint64
        )
        places = np.arange(1, levels + 1, dtype=np.uint64)[:, None, None]
        keys[0] |= _ONE  # the bits of a double in [1, 2)
        keys[1:] |= np.uint64(2**_DIGITS)
        keys[1:] >>= places
        return keys.transpose(1, 0, 2)

    def points(self, keys: Array, start: int, count: int, rng: np.random.Generator) -> Points:
        uniforms = Points.empty(len(keys) * count, self.dimension)
        _fill(uniforms, keys, start, count.bit_length() - 1)
        if padding := self.dimension - self.covered:
            uniforms[:, self.covered :] = Points.random(rng, len(uniforms), padding).uniforms
        return Points(uniforms)


def _fill(uniforms: Array, keys: Array, start: int, levels: int) -> None:
    """Set the covered coordinates: for each key in turn, 2^levels points from that number on.

    Directions are scrambled as they are needed, since most stages are trials that end after a few.
    """
    (replicates, _, covered), by_column = keys.shape, uniforms.flags.fnc
    low = min(levels, 8) if covered <= 16 else levels // 2
    used = max(start.bit_length(), levels)  # direction k has only k + 1 digits
    if used >= keys.shape[1]:
        raise ValueError("These keys were made for a shorter sequence.")
    keys, digits = keys[:, : 1 + used], _direction_digits(covered)[:used, :used]
    if _points is not None:
        given = map(np.ascontiguousarray, (keys, digits))
        shape = used, levels, low, start, covered
        _points.fill(uniforms.ravel("K"), by_column, *given, replicates, shape)
        return
    # Each point is the XOR of one from each of two short tables: a single pass over the block.
    first, directions = _scrambled(keys, digits, start, levels)
    fine, coarse = _span(directions[:, :low]) ^ first[:, None], _span(directions[:, low:])
    if by_column:
        fine, coarse = (np.ascontiguousarray(table.transpose(2, 0, 1)) for table in (fine, coarse))
        bits = uniforms.T.view(np.uint64).reshape(covered, replicates, -1, 1 << low)
        with np.errstate():
            np.setbufsize(1 << max(low, 4))  # or NumPy copies both tables out to full length
            np.bitwise_xor(coarse[..., None], fine[:, :, None], out=bits)
    else:
        bits = uniforms.view(np.uint64).reshape(replicates, -1, 1 << low, uniforms.shape[1])
        np.bitwise_xor(coarse[:, :, None], fine[:, None], out=bits[..., :covered])
    uniforms[:, :covered] -= 1 - 2.0**-53  # to the middle of its cell, so never 0 or 1


def _scrambled(keys: Array, digits: Array, start: int, levels: int) -> tuple[Array, Array]:
    """The (replicates, d) point with that number, and so many (replicates, k, d) directions."""
    picked = [level for level in range(len(digits)) if start >> level & 1]
    first = np.bitwise_xor.reduce(digits[:, picked], axis=1, keepdims=True)
    digits = np.concatenate([first, digits[:, :levels]], axis=1)
    products = np.bitwise_xor.reduce(keys[:, 1:, None] & digits, axis=1)
    return products[:, 0] ^ keys[:, 0], products[:, 1:]


def _span(directions: Array) -> Array:
    """All 2^k XORs of (replicates, k, d) direction numbers, in Gray code order."""
    replicates, levels, dimension = directions.shape
    span = np.zeros((replicates, 1 << levels, dimension), np.uint64)
    np.bitwise_xor.accumulate(
        directions[:, _FLIPPED_BIT[: (1 << levels) - 1]], axis=1, out=span[:, 1:]
    )
    return span


def _direction_digits(dimension: int) -> Array:
    """[digit, level, coordinate]: all ones where that direction number has that digit set."""
    return _all_direction_digits(128 if dimension <= 128 else USEFUL_DIMENSION)[:, :, :dimension]


@lru_cache
def _all_direction_digits(dimension: int) -> Array:
    # SciPy has no public way to the direction numbers; the tests compare the points with its own.
    directions = qmc.Sobol(dimension, scramble=False, bits=_LEVELS)._sv.T.astype(np.uint64)
    shifts = np.arange(_LEVELS - 1, -1, -1, dtype=np.uint64)[:, None, None]
    return np.asarray(-(directions >> shifts & np.uint64(1)))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Sobol()]
