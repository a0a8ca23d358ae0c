"""How far off a row might be that has not been drawn yet.

A region of chance 3 / n escapes n rows once in twenty runs. If its rows are off by J, it moves the
mean by 3 J / n, and no spread among the rows that were drawn can show that. So the largest J that
the sample makes plausible sets a floor under the interval's margins.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.statistics.target import TargetRows

ONLY_ROUNDING_LEFT = 1e14  # as a variance ratio
_NEIGHBOURS = 8  # on each side of a gap
_CONTINUOUS = 64  # distinct values
_SHORT_RUN = 1024
_FAR_ROWS = 8
_UNFITTED_ROWS = 8.0  # the least that covers a lognormal of sigma 1 from 64 rows on


@dataclass(frozen=True)
class Sighting:
    """Values unlike any row's, which a scout found far out in a tail."""

    excess: Array
    """(t,): how far they lie above all the rows; negative if below."""
    chance: float
    """The most that the tail can have, as far as the scouts show."""
    hits: float
    """The most rows that would be expected to meet it, in a run of any length."""
    where: tuple[str, ...]
    """The inputs or sources whose tail it is."""
    is_jump: bool
    """False if it is small, or grows steadily with depth as a long tail does."""

    def shifts(self, rows: int, unseen_chance: float) -> Array:
        """(2, t): how far it may move the mean down, and up, given that no row has met it."""
        return np.asarray(
            np.outer([-1, 1], self.excess).clip(0)
            * min(self.chance, self.hits / rows, unseen_chance)
        )


def unseen_size(rows: TargetRows, variance: float, trusted_gain: float, share: float) -> float:
    """J, for an estimate of this variance.

    A plan that cuts the variance more than `trusted_gain` times has cancelled the rows' spread, as
    it need not in a row to come. `share` is how much of a row a fitted control leaves.
    """
    # A jump that is too rare for the sample may yet be in every replicate of a long run.
    far = (rows.extremes.lowest, rows.extremes.highest) if rows.count > len(rows.sample) else ()
    size = largest_jump(np.concatenate([rows.sample, *far]))
    if rows.weights is not None and rows.count < _SHORT_RUN:
        # A good proposal makes its rows nearly equal, but for a few zeros that these may lack.
        size = max(size, abs(float(rows.sample.mean())))
    cancelled = rows.spread**2 / trusted_gain > variance * rows.count
    return max(share * size, rows.spread if cancelled else 0.0)


def beyond_a_fit(rows: TargetRows) -> Array:
    """How far a fitted control may move the mean down, and up, where it extrapolates a long tail.

    A few rows' worth of chance lies past the farthest row. The farthest rows' mean excess shows
    how quickly the target grows there, and a fit follows it as far as an exponential tail goes,
    whose mean excess is its standard deviation.
    """
    lacking = (far_excesses(rows) - rows.spread).clip(0) * (not rows.is_binary())
    return np.asarray(_UNFITTED_ROWS * lacking / rows.count)


def far_excesses(rows: TargetRows) -> Array:
    """How far the target goes on past its lowest rows, and past its highest, if it keeps its trend.

    A cap that no row has reached takes as much away, however well a design integrates the trend.
    """
    count = min(_FAR_ROWS, rows.count // 4)
    return rows.mean_excesses(count)[::-1] if count else np.zeros(2)


def largest_jump(sample: Array) -> float:
    """The widest gap between sorted values that is twice the span of its neighbours."""
    ordered = np.sort(sample)
    gaps = np.diff(ordered)
    if not gaps.any():
        return 0.0
    reach = _NEIGHBOURS
    padded = np.concatenate([ordered[[0] * reach], ordered, ordered[[-1] * reach]])
    around = padded[2 * reach + 1 :] - padded[: -2 * reach - 1] - gaps
    jumps = gaps > 2 * around
    if np.count_nonzero(gaps) > _CONTINUOUS:  # the sparse ends of such a sample are all gaps
        jumps[:reach] &= around[:reach] == 0
        jumps[-reach:] &= around[-reach:] == 0
    return float(gaps[jumps].max(initial=0.0))


def beyond_bounds(weighted: Array, weights: Array, bounds: Array, confidence: float) -> Array:
    """(2, t): the most that values under and over these (2, t) bounds add to each mean.

    It is by the tilted rows that lie where plain ones are sparser.
    """
    shares = weights[:, None]
    excess = np.array([bounds[0] * shares - weighted, weighted - bounds[1] * shares]).clip(0)
    excess *= shares < 1
    error = excess.std(axis=1) / np.sqrt(len(weights))
    return np.asarray(excess.mean(axis=1) + special.ndtri((1 + confidence) / 2) * error)
