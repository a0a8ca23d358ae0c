"""How the mean of a batch, and its variance, change with the size of the batch.

The answer is the limit for ever larger batches. If the bias b(m) of a batch of m rows shrinks by
a factor r each time m is quadrupled, the shift d = b(m / 4) - b(m) gives b(m) = d r / (1 - r).
A smooth function of batch averages has r = 1/4: its bias is of order 1 / m.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.models.batches import PARTS, spread_of

_SMOOTH_DECAY = 1 / PARTS
_UNKNOWN_DECAY = PARTS**-0.5  # one size shows no rate, so take the bias to be of order 1 / sqrt(m)
_NO_DECAY = 0.999  # keeps the bias of a mean that never settles finite, though huge
_COMMON_NOISE = 2.0  # independent rows seldom give batch means this many times their due spread


@dataclass(frozen=True)
class BatchBias:
    """What batches of up to `size` rows have shown. Each array has an entry for each target."""

    size: int
    mean: Array
    mean_margin: Array
    shift: Array
    """How far the mean of batches a quarter as large is from `mean`."""
    shift_margin: Array
    """The 95% margin of error of `shift`."""
    decay: Array
    row_spread: Array
    """The standard deviation of the rows within a batch."""
    own_spread: Array
    """The standard deviation, per row, of the noise that averages out within a batch."""
    common_spread: Array
    """That of the noise that all its rows share."""

    @classmethod
    def measured(cls, size: int, rows: Array, smaller: "BatchBias | None") -> "BatchBias":
        """From rows of `SplitBatches`, and what the size before had shown."""
        means, shifts, row_spreads = np.hsplit(rows, 3)
        to_margin = special.stdtrit(len(rows) - 1, 0.975) / math.sqrt(len(rows))
        shift, margin = np.abs(shifts.mean(axis=0)), to_margin * spread_of(shifts)
        decay = np.full_like(shift, _UNKNOWN_DECAY)
        if smaller is not None:
            shift, margin, decay = smaller._followed_by(shift, margin)
        spread, row_spread = spread_of(means), row_spreads.mean(axis=0)
        is_common = spread > _COMMON_NOISE * row_spread / math.sqrt(size)
        return cls(
            size,
            means.mean(axis=0),
            to_margin * spread,
            shift,
            margin,
            decay,
            row_spread,
            own_spread=np.where(is_common, row_spread, spread * math.sqrt(size)),
            common_spread=np.where(is_common, spread, 0.0),
        )

    def bias(self, size: int, margins: float = 0.0) -> Array:
        """The size of the bias of larger batches, with so many margins of error added."""
        decay = self.decay
        here = (self.shift + margins * self.shift_margin) * decay / (1 - decay)
        return np.asarray(here * decay ** math.log(size / self.size, PARTS))

    def spread(self, size: int) -> Array:
        """The standard deviation of the mean of a batch."""
        return np.asarray(np.hypot(self.common_spread, self.own_spread / math.sqrt(size)))

    def _followed_by(self, shift: Array, margin: Array) -> tuple[Array, Array, Array]:
        """The next size's shift, margin and decay. The last is given a standard error's doubt.

        Small batches show a bias more clearly for their cost, so a noisy shift gives way to the
        one foretold from them, which is allowed to be wrong by its own size.
        """
        foretold = self.shift * _SMOOTH_DECAY
        leeway = np.hypot(self.shift_margin * _SMOOTH_DECAY, foretold)
        # Where no shift has shown so far, it takes two margins to believe in one.
        is_clear = shift > margin * np.where(self.shift > self.shift_margin, 1, 2)
        is_vague = ~is_clear & (leeway > 0) & (leeway < margin)
        shift, margin = np.where(is_vague, foretold, shift), np.where(is_vague, leeway, margin)
        before = (self.shift + self.shift_margin / 2).clip(np.finfo(float).tiny)
        return shift, margin, ((shift - margin / 2) / before).clip(_SMOOTH_DECAY, _NO_DECAY)
