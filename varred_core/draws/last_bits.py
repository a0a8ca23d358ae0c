"""A design's points may all end in the same bits, and a model may read `int(u * 2**53) % n`.

`random` itself does, to shuffle or sample with a subclass that makes its own uniforms.
"""

import numpy as np

from varred_core.arrays import Array
from varred_core.draws.sites import UNIFORM, Source

_GRID, _MIXED_BITS = 2.0**53, 8
_TAIL = 2.0**-30  # a tilted uniform that is this near 0 or 1 needs all of its digits
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash


def shows_last_bits(source: Source) -> bool:
    picks_an_index = type(source.parameter) is int
    return source.kind == UNIFORM and not (source.bulk or picks_an_index)


def with_fair_last_bits(uniforms: Array) -> Array:
    """They become a hash of the others, in a way that keeps u and 1 - u a pair."""
    margin = np.minimum(uniforms, 1 - uniforms)
    leading = (margin * _GRID).astype(np.uint64) >> _MIXED_BITS
    hashed = (leading * _MIXER) >> (64 - _MIXED_BITS)
    mixed = ((leading << _MIXED_BITS) | hashed) / _GRID
    return np.where(margin < _TAIL, uniforms, np.where(uniforms < 0.5, mixed, 1 - mixed))
