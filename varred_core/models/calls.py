"""A script that averages its own paths, as an integrand whose row is one call of it."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from varred_core.laws.points import Points
from varred_core.models.batches import BatchMeans, mean_of
from varred_core.models.integrand import Batch, ChangeOfVariables, Integrand
from varred_core.models.simulated import SimulatedModel

_TWINS = 2
"""Paths in a call that stands for one: an even number, for a script that pairs them."""


class SequenceDesign(Protocol):
    """What a design's `SequenceSampler` does."""

    def randomize(self, replicates: int, length: int, rng: np.random.Generator) -> Any: ...

    def points(self, keys: Any, start: int, count: int, rng: np.random.Generator) -> Points: ...


@dataclass(frozen=True)
class Steering:
    """How the draws of one call are chosen. With no design they are independent."""

    names: tuple[str, ...] = ()
    design: SequenceDesign | None = None
    change: ChangeOfVariables | None = None

    def points(self, paths: int, dimension: int, rng: np.random.Generator) -> Points:
        if self.design is None:
            return Points.random(rng, paths, dimension)
        points = self.design.points(self.design.randomize(1, paths, rng), 0, paths, rng)
        return self.change.transform(points)[0] if self.change else points


class Calls(BatchMeans):
    """Each call gets a replicate of its own, so calls are independent whatever the script does."""

    def __init__(self, model: SimulatedModel, size: int, steering: Steering) -> None:
        super().__init__(model, size)
        self.steering = steering
        self.plain_variance = np.nan
        """Of the first target, in one path of the script's own; set by the pilot that finds it."""

    def _call(self, rng: np.random.Generator) -> Batch:
        return self.model.evaluate(self.steering.points(self.size, self.model.dimension, rng), rng)


class OnePath(Integrand):
    """The script's value at a point, from a call whose paths all take that point."""

    def __init__(self, model: SimulatedModel) -> None:
        self._model, self.dimension, self.segments = model, model.dimension, model.segments
        self.cost, self.evaluations = model.cost, _TWINS

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        calls = (
            self._model.evaluate(points[np.full(_TWINS, at)], rng) for at in range(len(points))
        )
        return replace(Batch.join([mean_of(batch) for batch in calls]), points=points)
