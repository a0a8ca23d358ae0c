"""Learn the limit state: scout in all directions, then run the model where its sign is in doubt."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from varred_core import Array, NotApplicable, Pilot, Points
from varred_design_point.regions import FARTHEST, Regions, regions_of
from varred_design_point.surrogate import Surrogate, fit

_SCOUT_SHARE = 0.4  # of the rows
_WIDEST_SCOUT = 2.5  # times the usual radius: a plane 4 deviations out then stops one in twenty
_ROUNDS, _LEAST_ROUNDS = 5, 2
_SETTLED = 0.003  # of the chance in doubt: the run's own noise is then the larger
_STARTS = 128
_POOL = 2048
_FIRST_ERROR = 0.2  # of the margins' spread, until a round has measured it
_MEAN_TO_SPREAD = np.sqrt(np.pi / 2)  # of the sizes of normal errors
_TINY = 1e-300


@dataclass(frozen=True)
class LimitState:
    """A surrogate, with the errors that its forerunner made on rows that it had not seen."""

    surrogate: Surrogate
    error: float
    gap: float
    """How far those rows were from the fitted ones."""

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The (n,) values and their likely errors, which grow with the gap as a spline's do."""
        values, gaps = self.surrogate.predict(z)
        return values, (self.error * (1 + (gaps / self.gap) ** 1.5) / 2).clip(_TINY)


def explore(pilot: Pilot, z: Array, margins: Array, rows: int) -> tuple[LimitState, Regions]:
    """Start from plain rows z, and spend at most `rows` more."""
    rng, dimension = pilot.rng, z.shape[1]
    pools = [slice(None), *(part.columns for part in pilot.integrand.segments if part.width > 1)]
    scouts = _scouts(int(_SCOUT_SHARE * rows), dimension, rng)
    z, margins = np.vstack([z, scouts]), np.append(margins, _margins_at(pilot, scouts))
    if not np.ptp(margins) > 0:
        raise NotApplicable("the output is the same wherever it looked, so it shows no way")
    unit = np.median(np.abs(margins[margins != 0]))
    surrogate = fit(z, margins / unit, pools, None)
    error = _FIRST_ERROR * surrogate.warp(margins / unit).std()
    limit, starts = LimitState(surrogate, error, np.sqrt(dimension)), _starts(z, margins)
    regions = regions_of(surrogate, starts, error, rng)
    for done in range(1, _ROUNDS + 1):
        trials = _doubtful(limit, regions, (rows - len(scouts)) // _ROUNDS, rng)
        found = _margins_at(pilot, trials)
        expected, gaps = surrogate.predict(trials)
        error = _MEAN_TO_SPREAD * np.abs(surrogate.warp(found / unit) - expected).mean()
        z, margins = np.vstack([z, trials]), np.append(margins, found)
        surrogate = fit(z, margins / unit, pools, surrogate)
        limit = LimitState(surrogate, error, max(gaps.mean(), _TINY))
        starts = np.vstack([regions.design_points, _starts(z, margins)])
        regions = regions_of(surrogate, starts, error, rng)
        if done >= _LEAST_ROUNDS and _share_in_doubt(limit, regions, rng) < _SETTLED:
            break
    if not (margins > 0).any():
        raise NotApplicable("its search did not reach the event")
    return limit, regions


def _margins_at(pilot: Pilot, z: Array) -> Array:
    return np.asarray(pilot.evaluate(Points(normals=z)).margin)


def _scouts(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Far points: on the axes, since one input may cause a failure alone, and evenly all round."""
    axes = FARTHEST * np.vstack([np.eye(dimension), -np.eye(dimension)])
    axes = axes[: len(axes) * (len(axes) <= count / 2)]
    count -= len(axes)
    net = qmc.Sobol(dimension + 1, seed=rng).random_base2(count.bit_length())[:count]
    directions = special.ndtri(net[:, 1:] + 2.0**-31)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    near, far = np.sqrt(dimension) + 1, max(FARTHEST, _WIDEST_SCOUT * np.sqrt(dimension))
    radii = near + (far - near) * net[:, :1]
    return np.vstack([axes, (radii * directions).clip(-FARTHEST, FARTHEST)])


def _starts(z: Array, margins: Array) -> Array:
    """The rows that failed, the oldest first since the scouts lie apart; then the nearest to it."""
    return np.asarray(z[np.argsort(-margins.clip(max=0), kind="stable")[:_STARTS]])


def _pool(regions: Regions, rng: np.random.Generator) -> tuple[Array, Array]:
    law = regions.defended()
    z = law.place(rng.random((_POOL, law.dimension)))
    return z.clip(-FARTHEST, FARTHEST), law.weigh(z)[0]


def _doubtful(limit: LimitState, regions: Regions, count: int, rng: np.random.Generator) -> Array:
    """Points drawn by their doubt, and by the root of their weight, to give small regions some."""
    z, weights = _pool(regions, rng)
    values, errors = limit.predict(z)
    # Near the origin the weights are so large that the least doubt would draw every point there.
    weights = weights.clip(max=np.quantile(weights, 0.75))
    scores = np.sqrt(weights) / (1 + (values / errors.clip(1e-100)) ** 2)
    return np.asarray(z[np.argsort(-scores / rng.exponential(size=len(z)))[:count]])


def _share_in_doubt(limit: LimitState, regions: Regions, rng: np.random.Generator) -> float:
    z, weights = _pool(regions, rng)
    values, errors = limit.predict(z)
    doubted = weights @ special.ndtr(-np.abs(values) / errors)
    return float(doubted / max(weights @ (values > 0), _TINY))
