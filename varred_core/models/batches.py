"""Integrands whose one row stands for a whole batch, for models whose rows depend on each other.

Moment matching, regression across paths and self-normalized weights all tie the rows of a call
together. Separate calls are still independent, so the mean of each call is a sound unit.
"""

import warnings
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.laws.points import Points
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.outputs import OutputParser
from varred_core.models.simulated import SimulatedModel

LEAST_BATCHES = 16
"""How many batches a run needs before it may stop on a tolerance. Their means are near normal,
and more of them would narrow the interval until the bias of each mattered."""

PARTS = 4
"""How many smaller batches `SplitBatches` cuts a batch into."""


class BatchMeans(Integrand):
    """A row is the mean of one call of the model with `size` rows."""

    dimension = 0

    def __init__(self, model: DeclaredModel | SimulatedModel, size: int) -> None:
        self.model, self.size = model, size
        self.cost, self.evaluations = size * model.cost, size * model.evaluations

    @property
    def parser(self) -> OutputParser:
        return self.model.parser

    @parser.setter
    def parser(self, parser: OutputParser) -> None:
        self.model.parser = parser

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return replace(self.sample(len(points), rng), points=points)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        # A seed for each batch keeps two systems in step, however much each of them draws.
        streams = map(np.random.default_rng, rng.integers(2**63, size=rows))
        return Batch.join([mean_of(self._call(stream)) for stream in streams])

    def _call(self, rng: np.random.Generator) -> Batch:
        return self.model.sample(self.size, rng)


class SplitBatches(Integrand):
    """A row runs the same draws as one batch of `size`, and as `PARTS` smaller ones.

    For t targets it has 3t columns: the batch's means, how far those of the smaller batches are
    from them, and the standard deviations of its rows. On common draws, most of the sampling
    error cancels from the second, as between the levels of multilevel Monte Carlo.
    """

    dimension = 0

    def __init__(self, inner: Integrand, size: int) -> None:
        self.inner, self.size = inner, size
        self.cost, self.evaluations = 2 * size * inner.cost, 2 * size * inner.evaluations

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the model was not written for batches so small
            return Batch(np.array([self._row(rng) for _ in range(len(points))]))

    def _row(self, rng: np.random.Generator) -> Array:
        points, seed = Points.random(rng, self.size, self.inner.dimension), rng.integers(2**63)

        def values(start: int, rows: int) -> Array:
            part = points[start : start + rows]
            return self.inner.evaluate(part, np.random.default_rng(seed)).values

        rows = self.size // PARTS
        parts = np.concatenate([values(start, rows) for start in range(0, self.size, rows)])
        whole = values(0, self.size)
        return np.concatenate([whole.mean(axis=0), (parts - whole).mean(axis=0), spread_of(whole)])


def mean_of(batch: Batch) -> Batch:
    """The one row that stands for a batch."""
    if batch.failures is not None:
        raise ProblemError(
            "The model's rows depend on the others of their batch, so no run can fail by itself. "
            "Leave out on_failure, or make the rows independent."
        )
    means = batch.values.mean(axis=0, keepdims=True)
    return Batch(means, outputs=means)


def spread_of(values: Array) -> Array:
    """Each column's standard deviation, with no squares that could overflow or vanish."""
    scale = np.abs(values).max(axis=0).clip(np.finfo(float).tiny)
    return np.asarray((values / scale).std(axis=0, ddof=1) * scale)
