"""Where the controls come from: the user's declarations, or the draws themselves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from varred_core import Array, Batch, NotApplicable, Pilot, RidgePrior, Variable, fit_ridge

_MOST_DRAWS = 2048
"""The time to fit grows as the cube of this."""
_STEPS = 4
"""Of the ridge fit, which has only one variance to learn."""
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 32, 24, 8192
_SPARE_ROWS, _ROWS_PER_DRAW = 512, 16
"""With these, the noise in the slopes adds under a sixteenth to the variance."""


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
    """One weighted sum of the centred draws, fitted to the first target."""

    description = "Controls found in the draws."
    reads_draws = True

    def __init__(self, weights: Array, means: Array) -> None:
        self._weights, self._means = weights, means
        self.labels = ["linear fit"]
        self.cost = 15 + 0.5 * len(means)

    @classmethod
    def fitted(cls, pilot: Pilot) -> tuple["DrawControls", Batch]:
        """The sum, and the pilot rows that it was fitted to."""
        means, variances = pilot.integrand.draw_moments()
        usable = np.isfinite(means) & np.isfinite(variances) & (variances > 0)
        if not 0 < (width := int(usable.sum())) <= _MOST_DRAWS:
            raise NotApplicable("no auxiliary has a known mean, and the draws cannot stand in")
        enough = min(_SPARE_ROWS + _ROWS_PER_DRAW * width, _MOST_PILOT)
        batch = pilot.sample(int(np.clip(_PILOT_SHARE * pilot.run_size, _LEAST_PILOT, enough)))[1]
        spreads, target = np.sqrt(variances[usable]), batch.weigh(batch.values)[:, 0]
        draws = batch.weigh((np.hstack(batch.draws)[:, usable] - means[usable]) / spreads)
        alike = RidgePrior.vague(draws, target, groups=np.zeros(width, np.intp))
        weights = np.zeros(len(means))
        weights[usable] = fit_ridge(draws, target, alike, _STEPS).slopes / spreads
        return cls(weights, np.where(usable, means, 0)), batch

    def columns(self, batch: Batch) -> Array:
        return np.asarray((np.hstack(batch.draws) - self._means) @ self._weights[:, None])
