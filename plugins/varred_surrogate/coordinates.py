"""The model's coordinates, in the form in which it is likely to be smooth."""

from dataclasses import dataclass

import numpy as np

from varred_core import Array, Batch, Points, Segment
from varred_surrogate.cells import Cells

MOST_COORDINATES = 1024
"""Those past these are left out of the fit."""
_LEAST_PATH = 4
"""Fewer coordinates than this in one input are not worth reading as a sequence."""


@dataclass(frozen=True)
class Coordinates:
    """A uniform input is read as it is, and any other by its normal score."""

    flat: Array
    """(d,): whether the model takes the coordinate as a uniform."""
    segments: tuple[Segment, ...]
    cells: Cells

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
        return cls(flat, segments, Cells.of(flat, segments, len(batch)))

    def paths(self) -> list[Array]:
        """The coordinates of each input that has many: neighbours there tend to act alike."""
        spans = [np.arange(len(self.flat))[segment.columns] for segment in self.segments]
        return [span for span in spans if len(span) >= _LEAST_PATH]

    def labels(self) -> list[str]:
        labels = [f"coordinate {axis}" for axis in range(len(self.flat))]
        for segment in self.segments:
            for position, axis in enumerate(range(len(labels))[segment.columns]):
                labels[axis] = (segment.where or segment.name) + (
                    f"[{position}]" if segment.width > 1 else ""
                )
        return labels


def cosines(length: int, count: int) -> Array:
    """(length, count) slow waves of unit length; the first is constant."""
    waves = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(count)) / length)
    return np.asarray(waves / np.linalg.norm(waves, axis=0))
