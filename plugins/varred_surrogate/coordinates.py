"""The model's coordinates, in the form in which it is likely to be smooth."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from varred_core import Array, Batch, Points, Segment

MOST_COORDINATES = 1024
"""Those past these are left out of the fit."""
_REACH = 5.0
"""The outermost cells take every normal score beyond this."""
_LEAST_PATH = 4
"""Fewer coordinates than this in one input are not worth reading as a sequence."""


@dataclass(frozen=True)
class Coordinates:
    """A uniform input is read as it is, and any other by its normal score."""

    flat: Array
    """(d,): whether the model takes the coordinate as a uniform."""
    segments: tuple[Segment, ...]

    @classmethod
    def of(cls, batch: Batch, points: Points, segments: tuple[Segment, ...]) -> "Coordinates":
        uniforms = points[:, :MOST_COORDINATES].uniforms
        flat = np.zeros(uniforms.shape[1], bool)
        if batch.draws:
            draws = np.hstack(batch.draws)[:, : len(flat)]
            flat[: draws.shape[1]] = np.isclose(draws, uniforms[:, : draws.shape[1]]).all(axis=0)
        for segment in segments:
            if segment.family:
                flat[segment.columns] = segment.family in ("uniform", "random")
        return cls(flat, segments)

    def paths(self) -> list[Array]:
        """The coordinates of each input that has many: neighbours there tend to act alike."""
        spans = [np.arange(len(self.flat))[segment.columns] for segment in self.segments]
        return [span for span in spans if len(span) >= _LEAST_PATH]

    def labels(self) -> list[str]:
        labels = [f"coordinate {axis}" for axis in range(len(self.flat))]
        for segment in self.segments:
            for position, axis in enumerate(range(len(labels))[segment.columns]):
                labels[axis] = segment.name + (f"[{position}]" if segment.width > 1 else "")
        return labels


@dataclass(frozen=True)
class Cells:
    """Each axis cut into cells, so that the mean of any function of the cell is a finite sum.

    The first index of each table is 0 for a normal score and 1 for a uniform.
    """

    chances: Array
    """(2, cells)"""
    shapes: Array
    """(2, cells, orders): orthonormal functions of mean zero; a line, a parabola, then waves."""

    def locate(self, points: Points, flat: Array) -> Array:
        """(n, d): the cell that each coordinate is in."""
        count = self.chances.shape[1]
        positions = np.where(flat, points.uniforms, (points.normals / _REACH + 1) / 2)
        return np.asarray((positions * count).clip(0, count - 1).astype(np.intp))


@cache
def cells(count: int, orders: int) -> Cells:
    middles = (2 * np.arange(count) + 1) / count - 1
    edges = special.ndtr(np.r_[-np.inf, np.linspace(-_REACH, _REACH, count + 1)[1:-1], np.inf])
    chances = np.array([np.diff(edges), np.full(count, 1 / count)])
    waves = np.polynomial.legendre.legvander(2 * special.ndtr(_REACH * middles) - 1, orders)
    raw = np.array(
        [
            np.c_[np.vander(middles, 3, increasing=True), waves[:, 1:]][:, : orders + 1],
            np.polynomial.legendre.legvander(middles, orders),
        ]
    )
    roots = np.sqrt(chances)[:, :, None]
    orthonormal, triangle = np.linalg.qr(raw * roots)
    signs = np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None]
    return Cells(chances, (orthonormal * signs / roots)[:, :, 1:])


def cosines(length: int, count: int) -> Array:
    """(length, count) slow waves of unit length; the first is constant."""
    waves = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(count)) / length)
    return np.asarray(waves / np.linalg.norm(waves, axis=0))
