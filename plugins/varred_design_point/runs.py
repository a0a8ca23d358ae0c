"""The runs of the model that a search has made."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from varred_core import Array, ModelError, Pilot, Points

Rescaling = Callable[[Array, Array], Array]
"""From (n, d) normal scores and their margins, to margins of the same signs."""

FARTHEST = 8.0
"""A normal score beyond this has a chance of 1e-15, and few models are written for it."""

_WIDEST_SCOUT = 3.5  # times the usual radius: a plane 4 deviations out then stops one in eight
_NEAREST_SCOUT = 2.0  # deviations past the usual radius, within which the plain rows have looked
_AXES_SHARE = 1 / 2  # of the scouts, at most
_SCOUT_WAVES = 3.5, 4.0, 4.5, 5.5, 6.5, FARTHEST  # the largest normal score in each


class Runs:
    """Normal scores z and their margins, in a unit that makes those of the plain rows about one."""

    def __init__(self, pilot: Pilot, z: Array, margins: Array) -> None:
        self._pilot = pilot
        self._unit = float(np.median(np.abs(margins)) or np.abs(margins).max() or 1)
        self.z, self.margins = z, margins / self._unit
        self.reach = FARTHEST
        """The largest normal score at which the model is known to run."""
        self._rescaled: Rescaling = lambda z, margins: margins

    @property
    def budget(self) -> int:
        return self._pilot.budget

    @property
    def failed(self) -> Array:
        return np.asarray(self.z[self.margins > 0])

    def margins_at(self, z: Array) -> Array:
        margins = self._pilot.evaluate(Points(normals=z)).margin
        assert margins is not None  # as it was in the plain rows
        return self._rescaled(z, margins / self._unit)

    def rescale(self, rescaled: Rescaling) -> None:
        """For the runs so far, and those to come."""
        self.margins, self._rescaled = rescaled(self.z, self.margins), rescaled

    def add(self, z: Array) -> Array:
        """Run the model, keep the rows, and return their margins."""
        found = self.margins_at(z)
        self.z, self.margins = np.vstack([self.z, z]), np.append(self.margins, found)
        return found

    def scout(self, count: int) -> None:
        """Run far points in waves, and go no farther once the model breaks."""
        scouts = _scouts(count, self.z.shape[1], self._pilot.rng)
        extremes = np.abs(scouts).max(axis=1)
        waves = np.searchsorted(_SCOUT_WAVES, extremes)
        for wave in np.unique(waves):
            try:
                self.add(scouts[waves == wave])
            except ModelError:
                if not wave:
                    raise
                self.reach = _SCOUT_WAVES[wave - 1]
                return


def axis_points(dimension: int, reach: float) -> Array:
    return reach * np.vstack([np.eye(dimension), -np.eye(dimension)])


def _scouts(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """On the axes, since one input may cause a failure alone, and evenly all round."""
    axes = axis_points(dimension, FARTHEST)
    axes = axes[: len(axes) * (len(axes) <= _AXES_SHARE * count)]
    count -= len(axes)
    net = qmc.Sobol(dimension + 1, rng=rng).random_base2(count.bit_length())[:count]
    directions = special.ndtri(net[:, 1:] + 2.0**-31)  # the middle of its cell, so never 0
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    near = np.sqrt(dimension) + _NEAREST_SCOUT
    far = max(FARTHEST, _WIDEST_SCOUT * np.sqrt(dimension))
    radii = near + (far - near) * np.sqrt(net[:, :1])
    return np.vstack([axes, (radii * directions).clip(-FARTHEST, FARTHEST)])
