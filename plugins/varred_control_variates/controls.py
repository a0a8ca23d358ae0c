"""Where the controls come from: the user's declarations, or the draws themselves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from varred_core import Array, Batch, NotApplicable, Pilot, Variable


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
        self._means = np.concatenate([each.mean for each in variables if each.mean is not None])
        self.labels = [label for each in variables for label in _element_names(each, example)]
        self.cost = 10.0 + len(self._means) * (2 + len(self._means) / 20)
        self.rests_on = tuple(each.declaration("mean") for each in variables if not each.is_input)

    def columns(self, batch: Batch) -> Array:
        return np.asarray(np.hstack([each.values(batch) for each in self._variables]) - self._means)


def _element_names(variable: Variable, example: Batch) -> list[str]:
    return [
        f"{name}{list(index) or ''}"
        for name, values in zip(variable.names, variable.arguments(example), strict=True)
        for index in np.ndindex(values.shape[1:])
    ]


class Surrogate(Controls):
    """L, the best linear function of the draws, and L^2.

    The draws are independent, with known means and variances, so both have known means.
    """

    description = "Controls found in the draws: L is their best linear fit."
    reads_draws = True

    def __init__(self, weights: Array, means: Array, variances: Array, *, squared: bool) -> None:
        used = weights != 0
        self._weights, self._mean = weights, weights[used] @ means[used]
        self._variance = weights[used] ** 2 @ variances[used]
        self.labels = ["L", "L^2"][: 1 + squared]
        self.cost = 15 + 0.5 * len(weights)

    @classmethod
    def fitted(cls, pilot: Pilot) -> tuple["Surrogate", Batch]:
        """The surrogate, and the pilot rows that it was fitted to."""
        means, variances = pilot.integrand.draw_moments()
        usable = np.flatnonzero(np.isfinite(means) & np.isfinite(variances) & (variances > 0))
        if not 0 < len(usable) <= 2048:
            raise NotApplicable("no auxiliary has a known mean, and the draws cannot stand in")
        batch = pilot.sample(
            int(np.clip(pilot.run_size // 32, 24, min(512 + 16 * len(usable), 8192)))
        )[1]
        spreads = np.sqrt(variances[usable])
        draws = (np.hstack(batch.draws)[:, usable] - means[usable]) / spreads
        weights = np.zeros(len(means))
        weights[usable] = _ridge(batch.weigh(draws), batch.weigh(batch.values)[:, 0]) / spreads
        # The square of a long-tailed L would have no variance of its own to speak of.
        linear = draws @ (weights[usable] * spreads)
        squared = pilot.run_size >= 2000 and np.mean(linear**4) < 6 * np.mean(linear**2) ** 2
        return cls(weights, means, variances, squared=bool(squared)), batch

    def columns(self, batch: Batch) -> Array:
        linear, start = np.full(len(batch), -self._mean), 0
        for block in batch.draws:
            linear += block @ self._weights[start : start + block.shape[1]]
            start += block.shape[1]
        return np.array([linear, linear * linear - self._variance][: len(self.labels)]).T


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
