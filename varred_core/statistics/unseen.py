"""How far off a row might be that has not been drawn yet.

A region of chance 3 / n escapes n rows once in twenty runs. If its rows are off by J, it moves the
mean by 3 J / n, and no spread among the rows that were drawn can show that. Each function here
gives one J that the sample makes plausible; the largest sets a floor under the interval's margins.
"""

import numpy as np

from varred_core.arrays import Array

_CANCELLED = 1e-7  # of plain sampling's standard error: only rounding is left
_NEIGHBOURS = 8  # on each side of a gap
_CONTINUOUS = 64  # distinct values
_SHORT_RUN = 1024


def cancelled_spread(sample: Array, rows: int, stderr: float) -> float:
    """The rows' spread if the plan has cancelled all of it, as it need not in the next row."""
    spread = float(sample.std())
    return spread if stderr * np.sqrt(rows) < _CANCELLED * spread else 0.0


def missed_weight(sample: Array, rows: int) -> float:
    """A good proposal makes its rows nearly equal, and a short run may lack the few zeros."""
    return abs(float(sample.mean())) if rows < _SHORT_RUN else 0.0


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
