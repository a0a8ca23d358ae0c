"""Call sites: the places in the user's code that draw, and the coordinates that each one gets."""

import itertools
import os
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType, FrameType
from typing import NamedTuple

import numpy as np
import scipy
from scipy import stats

from varred_core.arrays import Array
from varred_core.laws.inversion import Inverse, fastest_inverse
from varred_core.laws.marginal import Classic

_LIBRARIES = tuple(
    os.path.dirname(file) + os.sep for file in (np.__file__, scipy.__file__, __file__)
)


class Kind(NamedTuple):
    """A standard law that draws are made from: a family of `scipy.stats`, and its shapes."""

    family: str
    shapes: tuple[float, ...] = ()


UNIFORM, NORMAL, EXPONENTIAL = Kind("uniform"), Kind("norm"), Kind("expon")


class Place(NamedTuple):
    """What tells call sites apart. It names no file, because code sent to a worker loses that."""

    location: str
    kind: Kind
    bulk: bool  # whether it draws arrays


@dataclass(frozen=True)
class Site:
    place: Place
    start: int
    width: int
    ordinal: int  # how many sites of its family drew before it
    row_axis: int = 0  # in a vectorized simulation, the axis of its draws that runs over rows

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)


@lru_cache(maxsize=256)
def inverse_of(kind: Kind) -> Inverse:
    return fastest_inverse(Classic(getattr(stats, kind.family), kind.shapes))


@lru_cache(maxsize=256)
def moments_of(kind: Kind) -> Array:
    return np.array(inverse_of(kind).marginal.moments(), float)


def user_frame(frame: FrameType) -> FrameType:
    """The nearest frame that is not NumPy's, SciPy's or the generator's."""
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return frame


def location_of(frame: FrameType) -> str:
    return _location(frame.f_code, frame.f_code.co_qualname, frame.f_lasti)


@lru_cache(maxsize=4096)
def _location(code: CodeType, function: str, offset: int) -> str:
    line, _, column, _ = next(itertools.islice(code.co_positions(), offset // 2, None))
    return f"line {line}:{column} of {function}"
