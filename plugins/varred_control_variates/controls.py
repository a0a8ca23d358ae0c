"""Where the controls come from: the user's declarations, or the draws themselves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from varred_core import Array, Batch, NotApplicable, Pilot, Points, Variable

_MOST_WAVES = 5


class Controls(ABC):
    description: str
    labels: list[str]
    cost: float
    reads_draws = False
    rests_on: tuple[str, ...] = ()

    @abstractmethod
    def columns(self, batch: Batch) -> Array:
        """(n, c) values, less their exact means."""


class DeclaredControls(Controls):
    description = "Declared controls."

    def __init__(self, variables: Sequence[Variable], example: Batch) -> None:
        self._variables = variables
        self._means = np.concatenate(
            [variable.mean for variable in variables if variable.mean is not None]
        )
        self.labels = [
            label for variable in variables for label in _element_names(variable, example)
        ]
        self.cost = 10.0 + len(self._means) * (2 + len(self._means) / 20)
        self.rests_on = tuple(
            variable.declaration("mean") for variable in variables if not variable.is_input
        )

    def columns(self, batch: Batch) -> Array:
        return np.asarray(
            np.hstack([variable.values(batch) for variable in self._variables]) - self._means
        )


def _element_names(variable: Variable, example: Batch) -> list[str]:
    return [
        f"{name}{list(index) or ''}"
        for name, values in zip(variable.names, variable.arguments(example), strict=True)
        for index in np.ndindex(values.shape[1:])
    ]


class DrawControls(Controls):
    """A polynomial of the centred draws x, which are independent, so each part has mean zero.

        linear       L = sum_i w_i x_i
        interactions Q = sum_(i != j) a_ij x_i x_j

    Q is built of products of a few projections: L itself, and L weighted by slow waves along each
    input, which is how the steps of a path interact. Without its squares Q has no one-input
    effects, so its fit stays right under a design that removes those.
    """

    description = "Controls found in the draws."
    reads_draws = True

    def __init__(self, projections: Array, means: Array) -> None:
        self._projections, self._means = projections, means
        self._form: Array | None = None
        self._diagonal = np.zeros(len(means))
        self.labels = ["linear fit"]
        self.cost = 15 + 0.5 * len(means)

    @classmethod
    def fitted(cls, pilot: Pilot) -> tuple["DrawControls", Batch]:
        """The polynomial, and the pilot rows that it was fitted to."""
        means, variances = pilot.integrand.draw_moments()
        usable = np.isfinite(means) & np.isfinite(variances) & (variances > 0)
        if not 0 < (width := int(usable.sum())) <= 2048:
            raise NotApplicable("no auxiliary has a known mean, and the draws cannot stand in")
        batch = pilot.sample(int(np.clip(pilot.run_size // 32, 24, min(512 + 16 * width, 8192))))[1]
        spreads, target = np.sqrt(variances[usable]), batch.weigh(batch.values)[:, 0]
        draws = (np.hstack(batch.draws)[:, usable] - means[usable]) / spreads
        weights = np.zeros(len(means))
        weights[usable] = _ridge(batch.weigh(draws), target) / spreads
        waves = int(
            np.clip(
                min(max(block.shape[1] for block in batch.draws) // 4, len(batch) // 200),
                1,
                _MOST_WAVES,
            )
        )
        polynomial = cls(weights[:, None] * _waves(batch.draws, waves), np.where(usable, means, 0))
        if width > 1 and pilot.run_size >= 2000:
            polynomial._add_interactions(batch, target)
        return polynomial, batch

    def columns(self, batch: Batch) -> Array:
        if self._form is None:
            return self._project(batch, self._projections[:, :1])[0]
        projected, squares = self._project(batch, self._projections, self._diagonal[:, None])
        interactions = np.einsum("ij,ij->i", projected @ self._form, projected) - squares[:, 0]
        return np.array([projected[:, 0], interactions]).T

    def _add_interactions(self, batch: Batch, target: Array) -> None:
        a, b = np.triu_indices(self._projections.shape[1])
        diagonals = self._projections[:, a] * self._projections[:, b]
        projected, squares = self._project(batch, self._projections, diagonals)
        terms = batch.weigh(np.hstack([projected[:, a] * projected[:, b] - squares, projected]))
        slopes = np.linalg.lstsq(terms - terms.mean(axis=0), target - target.mean(), rcond=1e-8)[0][
            : len(a)
        ]
        self._form, self._diagonal = np.zeros((projected.shape[1],) * 2), diagonals @ slopes
        self._form[a, b] = slopes
        self.labels.append("interactions")
        self.cost += 25 + 3.0 * len(self._means)

    def _project(
        self, batch: Batch, linear: Array, quadratic: Array | None = None
    ) -> tuple[Array, Array]:
        """x @ linear and x^2 @ quadratic."""
        centred, start = Points.empty(len(batch), len(self._means)), 0
        for block in batch.draws:
            span = slice(start, start := start + block.shape[1])
            np.subtract(block, self._means[span], out=centred[:, span])
        first = centred @ linear
        return first, first[:, :0] if quadratic is None else np.square(
            centred, out=centred
        ) @ quadratic


def _waves(blocks: Sequence[Array], count: int) -> Array:
    """(d, count) cosines along each block of draws; the first is constant."""
    positions = np.concatenate(
        [(np.arange(block.shape[1]) + 0.5) / block.shape[1] for block in blocks]
    )
    return np.asarray(np.cos(np.pi * np.outer(positions, np.arange(count))))


def _ridge(x: Array, y: Array) -> Array:
    """Least squares, shrunk by as much as the share of y that it leaves unexplained calls for."""
    x, y = x - x.mean(axis=0), y - y.mean()
    rows, width = x.shape
    gram, moments, identity = x.T @ x, y @ x, np.eye(width)
    unexplained = 0.5
    if rows > 2 * width and y.any():
        fit = np.linalg.solve(gram + 1e-9 * rows * identity, moments)
        unexplained = np.clip((1 - fit @ moments / (y @ y)) * rows / (rows - width), 1e-12, 0.99)
    return np.linalg.solve(gram + width * unexplained / (1 - unexplained) * identity, moments)
