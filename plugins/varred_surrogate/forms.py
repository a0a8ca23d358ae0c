"""The surrogate's two forms, a Gaussian process and a polynomial chaos, mixed by held-out error.

The chaos can be exact on a smooth model, and the process follows kinks. Each target takes the mix
that best predicts rows which neither has seen (Wolpert 1992).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from varred_core import Array, Points
from varred_surrogate.chaos import MOST_AXES, Expansion, fit_chaos
from varred_surrogate.coordinates import Coordinates
from varred_surrogate.fitting import Posterior, fits_without

_CLOSE = 0.3
"""A form that would get less weight than this is not worth its time."""
_LEAST_JUDGES = 8


@dataclass(frozen=True)
class Mix:
    """A function h of the model's points, with a value for each of t targets."""

    posterior: Posterior
    chaos: Expansion | None = None
    weight: float = 0.0
    """Of the chaos."""

    def __call__(self, points: Points) -> Array:
        if self.chaos is None:
            return self.posterior(points)
        smooth = self.weight * self.chaos(points)
        return smooth if self.weight == 1 else smooth + (1 - self.weight) * self.posterior(points)

    @property
    def mean(self) -> Array:
        if self.chaos is None:
            return self.posterior.mean
        return self.weight * self.chaos.mean + (1 - self.weight) * self.posterior.mean


def mixes_without(
    points: Points, values: Array, coordinates: Coordinates, shared: Array, blocks: Sequence[Array]
) -> Iterator[Mix]:
    """For each block of rows, a fit to the shared rows and the other blocks; then one to all.

    The forms are compared by how their fits to the shared rows predict those other blocks.
    """
    of_shared, *posteriors = fits_without(points, values, coordinates, shared, blocks)
    if points.shape[1] > MOST_AXES:
        yield from map(Mix, posteriors)
        return
    forms = of_shared, fit_chaos(points[shared], values[shared], coordinates.flat)
    judges = np.concatenate([shared[:0], *blocks])
    labels = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    misses = np.array([values[judges, 0] - form(points[judges])[:, 0] for form in forms])
    for label, posterior in enumerate(posteriors):
        if weight := _weight_of_second(*misses[:, labels != label]):
            rows = np.sort(np.append(shared, judges[labels != label]))
            chaos = fit_chaos(points[rows], values[rows], coordinates.flat)
            yield Mix(posterior, chaos, weight)
        else:
            yield Mix(posterior)


def _weight_of_second(first: Array, second: Array) -> float:
    """From what each form misses of the same rows."""
    gap = first - second
    if len(gap) < _LEAST_JUDGES or not gap.any():
        return 0.0
    weight = float(first @ gap / (gap @ gap))
    is_alone = second.std() < _CLOSE * first.std()
    return 1.0 if is_alone or weight > 1 else weight * (weight > _CLOSE)
