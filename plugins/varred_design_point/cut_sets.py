"""Systems of parts, each of which fails by one input: parallel, k out of n, networks.

Such a system fails when all the parts of some minimal cut set do, so its failure region is a union
of corners. No smooth surrogate fits those, but a few runs of the model locate each. With one part
of every known cut set kept sound and all the others broken, a failure can only be a new one
(Gunopulos et al. 2003).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core import Array, Mixture, ModelError, OverBudget
from varred_design_point.regions import Regions
from varred_design_point.runs import Runs

_STEP = 1e-4  # in standard deviations: too small to change which part is the next to fail
_BISECTIONS = 8
ERROR = 0.05
"""Of a part's limit, in standard deviations."""
_BROKEN = 6.0  # a part that holds at this score adds nothing to the chance
_MOST_CUT_SETS = 256
_MISSES, _MISSES_PER_CUT_SET = 12, 1  # in a row, before the search ends
_AGREEMENT = 0.95  # of the runs' signs
_TOO_MANY = "there are more cut sets than its share of the run can find"


@dataclass(frozen=True)
class CutSets:
    corners: Array
    """(k, d): the score at which each part fails, or 0 if it is not in the cut set."""

    @property
    def cost(self) -> float:
        """Nominal nanoseconds for one prediction."""
        return 3.0 * np.count_nonzero(self.corners)

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The (n,) depths in the deepest corner; and no point is far from what is known."""
        depths = np.full(len(z), -np.inf)
        for corner in self.corners:
            parts = np.flatnonzero(corner)
            past = (z[:, parts] - corner[parts]) * np.sign(corner[parts])
            depths = np.maximum(depths, past.min(axis=1))
        return depths, np.zeros(len(z))

    def regions(self) -> Regions:
        """A law at the mean of each corner."""
        limits, is_part = np.abs(self.corners), self.corners != 0
        tails = special.ndtr(-limits)
        means = np.sign(self.corners) * np.exp(-(limits**2) / 2) / np.sqrt(2 * np.pi) / tails
        chances = np.where(is_part, tails, 1).prod(axis=1)
        return Regions(self.corners, Mixture(chances / chances.sum(), means, np.ones_like(means)))


def cut_sets_of(runs: Runs, rng: np.random.Generator) -> CutSets | None:
    """None if the model is no such system."""
    failed = runs.failed[np.linalg.norm(runs.failed, axis=1).argsort()]
    if not (len(failed) and _rests_on_one_input(runs, failed[0])):
        return None
    try:
        found = _completed(runs, failed, rng)
    except ModelError:  # it cannot run with so many parts broken
        return None
    agrees = (found.predict(runs.z)[0] > 0) == (runs.margins > 0)
    return found if agrees.mean() > _AGREEMENT and found.corners.any(axis=1).all() else None


def _rests_on_one_input(runs: Runs, point: Array) -> bool:
    """Whether, however the inputs are halved, just one half moves the margin there."""
    steps, here = -np.copysign(_STEP, point), runs.margins_at(point[None])[0]
    for bit in range((len(point) - 1).bit_length()):
        half = np.arange(len(point)) >> bit & 1
        if (runs.margins_at(point + steps * [half, 1 - half]) == here).sum() != 1:
            return False
    return True


def _completed(runs: Runs, failed: Array, rng: np.random.Generator) -> CutSets:
    found, misses = CutSets(np.empty((0, failed.shape[1]))), 0
    for point in failed:
        if found.predict(point[None])[0] < -ERROR:
            found = _with_corner_of(point, found, runs)
    while misses < _MISSES + _MISSES_PER_CUT_SET * len(found.corners):
        if not runs.budget:
            raise OverBudget(_TOO_MANY)
        point, misses = _outside(found.corners, min(_BROKEN, runs.reach), rng), misses + 1
        if runs.add(point[None])[0] > 0:
            found, misses = _with_corner_of(point, found, runs), 0
    return found


def _outside(corners: Array, broken: float, rng: np.random.Generator) -> Array:
    """A point at which no further part can be broken without completing a known cut set."""
    point, signs = np.zeros(corners.shape[1]), np.sign(corners)
    for part in rng.permutation(len(point)):
        known = signs[signs[:, part] != 0, part]
        point[part] = rng.choice(known if len(known) else [-1, 1])
        if (signs * point >= np.abs(signs)).all(axis=1).any():
            point[part] = 0
    return broken * point


def _with_corner_of(failed: Array, known: CutSets, runs: Runs) -> CutSets:
    """Mend each part that the failure does not need, and find where each of the others fails."""
    if len(known.corners) == _MOST_CUT_SETS:
        raise OverBudget(_TOO_MANY)

    def fails_with(part: int, score: float) -> bool:
        point = failed.copy()
        point[part] = score
        return bool(runs.margins_at(point[None])[0] > 0)

    failed, corner = failed.copy(), np.zeros(len(failed))
    for part in np.abs(failed).argsort().tolist():
        if failed[part] and fails_with(part, 0):
            failed[part] = 0
    for part in np.flatnonzero(failed).tolist():
        limits = known.corners[:, part]
        limits = limits[(limits * failed[part] > 0) & (np.abs(limits) < abs(failed[part]) + ERROR)]
        if len(limits):  # a part fails at the same score in every cut set
            corner[part] = limits[0]
            continue
        sound, broken = 0.0, failed[part]
        for _ in range(_BISECTIONS):
            middle = (sound + broken) / 2
            sound, broken = (sound, middle) if fails_with(part, middle) else (middle, broken)
        corner[part] = (sound + broken) / 2
    return CutSets(np.vstack([known.corners, corner]))
