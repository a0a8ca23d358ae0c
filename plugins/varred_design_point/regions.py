"""The failure regions of a surrogate: their design points, and a normal law over each.

Nothing here runs the model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial import distance

from varred_core import Array
from varred_design_point.mixture import Mixture
from varred_design_point.runs import FARTHEST
from varred_design_point.surrogate import Surrogate

_BEYOND = 4.8  # added in quadrature to a region's distance, this divides its chance by 100,000
_ITERATIONS, _DAMPING, _LONGEST_STEP = 16, 0.6, 2.0  # undamped steps circle a curved limit state
_ON_THE_LIMIT = 0.1  # standard deviations
_APART = 1.25  # a unit normal law covers a design point this near to its centre
_MOST_REGIONS = 64
_SAMPLE, _MOST_LEVELS, _ELITE = 2048, 8, 0.15
_FINAL_SAMPLE, _FINAL_STEPS, _TOGETHER = 8192, 3, 0.8
_NEARER, _NEARER_SHARE = (0.8, 0.55), 1 / 4
_WIDEST = 3.0
_NARROWEST = 0.75  # under the root of 1/2, the weights could have no variance
_EVEN_SHARE, _TWIN_SHARE, _WIDE_SHARE, _PLAIN_SHARE = 1 / 4, 1 / 4, 1 / 16, 1 / 32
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
            laws = laws.mixed_with(
                replace(self.laws, centres=scale * self.laws.centres), _NEARER_SHARE
            )
        return replace(self, laws=laws)

    def defended(self) -> Mixture:
        """A law that also covers small regions, long flanks, and what has not been found."""
        laws, dimension = self.laws, self.laws.dimension
        core = replace(laws, shares=(1 - _EVEN_SHARE) * laws.shares + _EVEN_SHARE / len(laws))
        twins = replace(core, spreads=core.spreads * (1 + min(1 / np.sqrt(dimension), 1 / 2)))
        origin = np.zeros((1, dimension))
        # Of all centred laws, this one is the densest at the nearest design point's distance.
        wide = np.sqrt(1 + (self.design_points**2).sum(axis=1).min() / dimension)
        return (
            core.mixed_with(twins, _TWIN_SHARE)
            .mixed_with(Mixture.at(origin, min(wide, _WIDEST)), _WIDE_SHARE)
            .mixed_with(Mixture.at(origin), _PLAIN_SHARE)
        )


def regions_of(
    surrogate: Surrogate, starts: Array, error: float, rng: np.random.Generator
) -> Regions:
    """`error` is the surrogate's, near the limit state."""
    design_points = design_points_of(surrogate, starts)
    laws = Mixture.at(design_points)
    for _ in range(_MOST_LEVELS):
        even = replace(laws, shares=np.full(len(laws), 1 / len(laws)))
        z = even.place(rng.random((_SAMPLE, laws.dimension)))
        values, (weights, parts) = surrogate.predict(z)[0], even.weigh(z)
        level = min(np.quantile(values, 1 - _ELITE), 0.0)
        laws = _refitted(laws, z, parts * weights * _chances(values - level, error))
        if level == 0:
            break
    return Regions(design_points, laws)


def refined(
    regions: Regions, surrogate: Surrogate, error: float, rng: np.random.Generator
) -> Regions:
    """With more rows and more steps. Components that come together were of one region."""
    law = regions.defended()
    z = law.place(rng.random((_FINAL_SAMPLE, law.dimension)))
    values, weights = surrogate.predict(z)[0], law.weigh(z)[0]
    masses = weights * _chances(values, error)
    for _ in range(_FINAL_STEPS):
        laws = _refitted(regions.laws, z, regions.laws.weigh(z)[1] * masses)
        kept = _apart(laws.centres, _TOGETHER)
        nearest = distance.cdist(laws.centres, laws.centres[kept]).argmin(axis=1)
        merged = Mixture(np.bincount(nearest, laws.shares), laws.centres[kept], laws.spreads[kept])
        regions = Regions(regions.design_points[kept], merged)
    # The same error reaches farther across a flat limit state, so it must not count in the shares.
    shares = regions.laws.weigh(z)[1] @ (weights * (values > 0)) + _TINY
    return replace(regions, laws=replace(regions.laws, shares=shares / shares.sum()))


def _chances(values: Array, error: float) -> Array:
    """Of failure. Too large an error would give the origin more than the limit state has."""
    return np.asarray(special.ndtr(values / max(min(error, values.std() / 2), _TINY)))


def design_points_of(surrogate: Surrogate, starts: Array) -> Array:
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
    means = masses @ z
    moves = means - laws.centres
    lengths = (moves**2).sum(axis=1).clip(_TINY)
    believed = np.where(noise > 0, 1 - dimension * noise * laws.spreads**2 / lengths, 0).clip(0)
    centres = laws.centres + believed[:, None] * moves
    # The limit state cuts the spread along the centre short, so that one direction is left out.
    squares = masses @ (z * z).sum(axis=1) - 2 * (centres * means).sum(axis=1)
    variances = (squares + (centres**2).sum(axis=1) + 1) / dimension
    spreads = np.sqrt(variances + noise * (laws.spreads**2 - variances)).clip(_NARROWEST)
    return Mixture(totals / totals.sum(), centres, np.where(noise > 0, spreads, laws.spreads))
