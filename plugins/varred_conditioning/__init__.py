"""Conditioning: average E[X | Y] rather than X.

    Var E[X | Y] = Var X - E Var(X | Y)

so it never raises the variance, and it smooths jumps for the designs that follow. Where Y can be
drawn by itself, the model does not run at all. Several conditionings g_1 .. g_k of one target are
mixed with the weights of least variance, w = C^-1 1 / (1' C^-1 1), C being their covariance.
Trotter and Tukey (1956).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from varred_core import (
    Array,
    Batch,
    Chart,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Reformulation,
    Technique,
    Variable,
    hookimpl,
)

_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 32, 16, 2048
"""For the weights of a mix. The variance is flat near the best ones, so rough ones will do."""
_ROUNDING = 1e-6
"""Of its size: the scale of a target that never varied."""
_COLLINEAR = 1e-8
"""Conditionings that differ by less than this are the same one."""


@dataclass(frozen=True)
class Conditioning(Reformulation):
    """The declared conditional mean in place of the target."""

    name = "conditioning"
    order = 10

    on: int | None = None
    """Use only this conditioning, counting from 1, rather than mix them."""
    weights: tuple[float, ...] | None = None
    """Mix in these proportions, rather than fitted ones."""

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        variables = self._chosen(
            [variable for variable in pilot.variables if variable.conditional_mean]
        )
        if pilot.reformulated:
            raise NotApplicable("it must come before every other reformulation")
        source, rests_on = _source(variables, pilot.integrand)
        rests_on += tuple(variable.declaration("conditional_mean") for variable in variables)
        labels = [variable.label for variable in variables]
        scale = np.ptp(pilot.survey.values, axis=0) + _ROUNDING * np.abs(pilot.survey.values[0])
        mixed = Conditioned(source, variables, np.ones((1, 1)), np.where(scale > 0, scale, 1.0))
        if len(variables) == 1:
            return Learnt(mixed, Exhibit(f"Conditioned on {labels[0]}."), rests_on)
        mixed.weights = self._mixing_weights(mixed, pilot)
        shares = mixed.weights[:, 0].tolist()
        rows = list(zip(labels, shares, strict=True))
        chart = Chart("bars", "given", "weight", labels, shares)
        return Learnt(
            mixed, Exhibit("A mix of conditionings.", ("given", "weight"), rows, chart), rests_on
        )

    def _chosen(self, variables: list[Variable]) -> list[Variable]:
        if not variables:
            raise NotApplicable(
                "no auxiliary has a conditional_mean for every target (one says nothing of a "
                "quantile, shortfall, ratio or spread)"
            )
        if self.on is not None and not 1 <= self.on <= len(variables):
            raise NotApplicable(f"on must be from 1 to {len(variables)}")
        if self.weights is not None and (
            len(self.weights) != len(variables) or not sum(self.weights)
        ):
            raise NotApplicable(f"weights must be {len(variables)} numbers whose sum is not zero")
        return variables if self.on is None else [variables[self.on - 1]]

    def _mixing_weights(self, mixed: "Conditioned", pilot: Pilot) -> Array:
        """(k, t): for each target, the weights of the k conditionings."""
        if self.weights is not None:
            return np.array([[weight / sum(self.weights)] for weight in self.weights])
        rows = max(min(int(_PILOT_SHARE * pilot.run_size), pilot.budget, _MOST_PILOT), _LEAST_PILOT)
        means = mixed.each_mean(
            pilot.evaluate(Points.random(pilot.rng, rows, mixed.dimension), mixed)
        )
        weights = []
        for columns in means.transpose(2, 1, 0):
            # With weights that sum to one, the mix is g_1 less a regression on the g_1 - g_j.
            centred = columns - columns.mean(axis=0)
            gaps = centred[:, :1] - centred[:, 1:]
            others = np.linalg.lstsq(gaps, centred[:, 0], rcond=_COLLINEAR)[0]
            weights.append([1 - others.sum(), *others])
        return np.array(weights).T


def _source(variables: Sequence[Variable], model: Integrand) -> tuple[Integrand, tuple[str, ...]]:
    """The cheapest way to draw the auxiliaries together, and the declarations behind it."""
    first = variables[0]
    if alone := model.restricted([name for variable in variables for name in variable.names]):
        return alone, ()
    if len(variables) == 1 and first.drawn:
        return first.drawn, (first.declaration("distribution"),)
    if len(variables) == 1 and first.sampled:
        return first.sampled, (first.declaration("sample"),)
    return model, ()


class Conditioned(Integrand):
    def __init__(
        self, source: Integrand, variables: Sequence[Variable], weights: Array, scale: Array
    ) -> None:
        self.source, self.variables, self.weights, self.scale = source, variables, weights, scale
        self.dimension, self.segments, self.axes = source.dimension, source.segments, source.axes
        self.cost = source.cost + sum(variable.callback_cost for variable in variables)
        self.inversion_cost, self.evaluations = source.inversion_cost, max(source.evaluations, 1)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return self._conditioned(self.source.evaluate(points, rng))

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        return self._conditioned(self.source.sample(rows, rng))

    def draw_moments(self) -> tuple[Array, Array]:
        return self.source.draw_moments()

    def each_mean(self, batch: Batch) -> Array:
        """(k, n, t): each conditioning of each row."""
        return np.array(
            [y.conditional_mean(y.arguments(batch)) for y in self.variables if y.conditional_mean]
        )

    def _conditioned(self, batch: Batch) -> Batch:
        means, checks = self.each_mean(batch), {}
        if batch.outputs is not None:  # the model ran anyway, so the declarations can be watched
            for variable, mean in zip(self.variables, means, strict=True):
                checks[variable.declaration("conditional_mean")] = (
                    batch.outputs - mean
                ) / self.scale
        values = means[0] if len(means) == 1 else (means * self.weights[:, None]).sum(axis=0)
        return replace(batch, values=values, margin=None, checks=checks)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [Conditioning()]
