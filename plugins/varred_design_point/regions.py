"""The failure regions of a surrogate: their design points, and a normal law over each.

Nothing here runs the model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial import distance

from varred_core import Array, Mixture, Points
from varred_design_point.runs import FARTHEST
from varred_design_point.surrogate import ResponseSurface

_BEYOND = 4.8  # added in quadrature to a region's distance, this divides its chance by 100,000
_ITERATIONS, _DAMPING, _LONGEST_STEP = 16, 0.6, 2.0  # undamped steps circle a curved limit state
_ON_THE_LIMIT = 0.1  # standard deviations
_APART = 1.25  # a unit normal law covers a design point this near to its centre
_MOST_REGIONS = 64  # each costs arithmetic in every candidate
_SAMPLE = 2048  # of the surrogate: a component's mean is then within a few hundredths
_MOST_LEVELS, _ELITE = 8, 0.15  # where the design points lie short of the mass, levels climb to it
_NEARER, _NEARER_SHARE = (0.8, 0.55), 1 / 4  # at 0.55 of the distance, 1e-4 has become 2e-2
_NARROWEST = 0.75  # under the root of 1/2, the weights could have no variance
_EVEN_SHARE = 1 / 4  # of the shares, since the surrogate may understate a small region's
_TINY = 1e-300


@dataclass(frozen=True)
class Regions:
    design_points: Array
    """(k, d): the most likely point of each."""
    laws: Mixture
    """A component for each, with its share of the chance."""
    are_rough: bool = False
    """Whether the surrogate that they come from fits poorly."""

    def broadened(self) -> "Regions":
        """With copies nearer to the origin, for lesser thresholds too."""
        laws = self.laws
        for scale in _NEARER:
            laws = laws.mixed_with(replace(self.laws, means=scale * self.laws.means), _NEARER_SHARE)
        return replace(self, laws=laws)

    def proposal(self) -> Mixture:
        """A law that also covers small regions, long flanks, and what has not been found."""
        shares = (1 - _EVEN_SHARE) * self.laws.shares + _EVEN_SHARE / len(self.laws)
        return replace(self.laws, shares=shares).defended()

    def sample(self, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """(n, d) draws of the proposal, and their (n,) weights."""
        return _sample(self.proposal(), rows, rng)


def _sample(law: Mixture, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    z = law.place(Points.random(rng, rows, law.dimension))
    return z, np.exp(law.log_weights(z))


def regions_of(
    surrogate: ResponseSurface, starts: Array, error: float, rng: np.random.Generator
) -> Regions:
    """`error` is the surrogate's, near the limit state."""
    design_points = design_points_of(surrogate, starts)
    laws = Mixture.round(design_points)
    for _ in range(_MOST_LEVELS):
        even = laws.evenly_shared()
        z, weights = _sample(even, _SAMPLE, rng)
        values = surrogate.predict(z)[0]
        level = min(np.quantile(values, 1 - _ELITE), 0.0)
        laws = _refitted(laws, z, even.memberships(z) * weights * _chances(values - level, error))
        if level == 0:
            break
    return Regions(design_points, laws)


def shares_of(regions: Regions, surrogate: ResponseSurface, rng: np.random.Generator) -> Array:
    """Each region's share of the chance, if the surrogate is right.

    The fitted shares allow for its error, which reaches farther across a flat limit state.
    """
    z, weights = regions.sample(_SAMPLE, rng)
    chances = regions.laws.memberships(z) @ (weights * (surrogate.predict(z)[0] > 0)) + _TINY
    return np.asarray(chances / chances.sum())


def _chances(values: Array, error: float) -> Array:
    """Of failure. Too large an error would give the origin more than the limit state has."""
    return np.asarray(special.ndtr(values / max(min(error, values.std() / 2), _TINY)))


def design_points_of(surrogate: ResponseSurface, starts: Array) -> Array:
    """The iteration of Hasofer, Lind, Rackwitz and Fiessler, from every start at once."""
    origin = np.zeros((1, starts.shape[1]))
    if surrogate.predict(origin)[0][0] > 0:  # in many dimensions, a ball about it is still rare
        return origin
    z, best, nearest = starts, starts.copy(), np.full(len(starts), np.inf)
    for iteration in range(_ITERATIONS):
        values, gradients = surrogate.predict(z)[0], surrogate.gradients(z)
        slopes = np.linalg.norm(gradients, axis=1).clip(_TINY)
        normals, depths = gradients / slopes[:, None], values / slopes
        landed = z - normals * np.where(np.abs(depths) < _ON_THE_LIMIT, depths, 0)[:, None]
        distances = np.linalg.norm(landed, axis=1)
        better = (depths > -_ON_THE_LIMIT) & (distances < nearest)
        best[better], nearest[better] = landed[better], distances[better]
        sideways = normals * np.einsum("ij,ij->i", normals, z)[:, None] - z
        damping = _DAMPING * (1 - iteration / _ITERATIONS)
        steps = damping * sideways - normals * depths.clip(-_LONGEST_STEP, _LONGEST_STEP)[:, None]
        z = (z + steps).clip(-FARTHEST, FARTHEST)
    feet = surrogate.planes.feet()  # the model itself has vouched for these
    best, nearest = np.vstack([best, feet]), np.append(nearest, surrogate.planes.distances)
    if np.isinf(nearest.min()):  # it fails nowhere, so look where it comes closest
        return np.asarray(z[[surrogate.predict(z)[0].argmax()]])
    order = np.argsort(nearest)
    best = best[order[nearest[order] < np.hypot(nearest.min(), _BEYOND)]]
    return np.asarray(best[_apart(best, _APART)[: _MOST_REGIONS + len(feet)]])


def _apart(points: Array, gap: float) -> list[int]:
    """The indices of the points that are not within the gap of one kept before."""
    near, kept = distance.cdist(points, points) <= gap, [0]
    for index in range(1, len(points)):
        if not near[index, kept].any():
            kept.append(index)
    return kept


def _refitted(laws: Mixture, z: Array, masses: Array) -> Mixture:
    """A step of weighted EM, in which a component moves only as far as its rows bear out."""
    dimension, totals = laws.dimension, masses.sum(axis=1).clip(_TINY)
    masses = masses / totals[:, None]
    noise = (masses**2).sum(axis=1)  # one over the effective rows
    means, before = masses @ z, laws.spreads[:, 0] ** 2  # the components are round
    moves = means - laws.means
    lengths = (moves**2).sum(axis=1).clip(_TINY)
    believed = np.where(noise > 0, 1 - dimension * noise * before / lengths, 0).clip(0)
    centres = laws.means + believed[:, None] * moves
    # The limit state cuts the spread along the centre short, so that one direction is left out.
    squares = masses @ (z * z).sum(axis=1) - 2 * (centres * means).sum(axis=1)
    variances = (squares + (centres**2).sum(axis=1) + 1) / dimension
    spreads = np.sqrt(variances + noise * (before - variances)).clip(_NARROWEST)
    moved = Mixture.round(centres, np.where(noise > 0, spreads, np.sqrt(before)))
    return replace(moved, shares=totals / totals.sum())
