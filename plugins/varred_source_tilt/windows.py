"""The stretches of a replication over which its draws may be tilted.

Time is counted in draws of the busiest source. Each other source keeps a pace of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from varred_core import Array, Segment

_GROWTH = 1.25  # from one range of lengths to the next
_MOST_LENGTHS = 16  # in a range; a window that ends well off the event has a noisy weight
_OVERLAP = 8  # windows of one range that hold each moment
_FINEST = 1 / 256  # of the horizon: shorter windows would be too many to sum over


@dataclass(frozen=True)
class Windows:
    """w windows in 2 l families.

    Each of l ranges of length has a family of windows that open with the replication, and a family
    that open all through it. The first range is a length of zero: no tilt at all.
    """

    sources: Sequence[Segment]
    paces: Array  # (s,)
    ranges: int
    opens: Array  # (w,)
    lengths: Array  # (w,)
    families: Array  # (w,): the index of the range, plus l for the windows that open anywhere

    @classmethod
    def over(cls, sources: Sequence[Segment]) -> "Windows":
        draws = np.array([min(source.draws or source.width, source.width) for source in sources])
        longest, horizon = max(source.width for source in sources), draws.max()
        growths = _GROWTH ** np.arange(np.log(longest) / np.log(_GROWTH))
        tops = np.unique(np.ceil([0, *growths, longest]))
        opening, roaming = [], []
        for low, top in zip(np.append(-1, tops[:-1]), tops, strict=True):
            lengths = np.arange(top, low, -np.ceil((top - low) / _MOST_LENGTHS))
            opening.append(np.array([np.zeros_like(lengths), lengths]))
            roams, stride = horizon * _FINEST <= top < horizon, np.ceil(top / _OVERLAP)
            opens = np.arange(0, horizon - top + stride, stride) if roams else np.zeros(0)
            roaming.append(
                np.array([opens, np.resize(lengths, len(opens))]) if roams else opening[-1]
            )
        groups = opening + roaming
        families = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
        opens, lengths = np.hstack(groups)
        return cls(sources, draws / horizon, len(tops), opens, lengths, families)

    def __len__(self) -> int:
        return len(self.opens)

    def __getitem__(self, kept: Array) -> "Windows":
        opens, lengths, families = self.opens[kept], self.lengths[kept], self.families[kept]
        return replace(self, opens=opens, lengths=lengths, families=families)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """(w, s): the first coordinate of each source in each window, and the one past its last."""
        starts, widths = np.array([(source.start, source.width) for source in self.sources]).T
        first = np.floor(np.outer(self.opens, self.paces)).clip(0, widths)
        past = np.ceil(np.outer(self.opens + self.lengths, self.paces)).clip(0, widths)
        past[self.lengths == widths.max()] = widths  # whatever a source's pace was in plain rows
        return starts + first.astype(np.intp), starts + past.astype(np.intp)

    def sums(self, terms: Array) -> Array:
        """(w, n): the sum over each window of (d, n) terms."""
        running = np.zeros((len(terms) + 1, terms.shape[1]))
        np.cumsum(terms, axis=0, out=running[1:])
        return np.asarray(self._differences @ running)

    def spread(self, amounts: Array) -> Array:
        """(d, n): for each coordinate, the sum of the (w, n) amounts of the windows it is in."""
        return np.asarray(-(self._differences.T @ amounts).cumsum(axis=0)[:-1]).clip(0)

    @cached_property
    def _differences(self) -> sparse.csr_array:
        """(w, d + 1): what turns running sums into the sums over the windows."""
        columns, count = np.hstack(self.bounds), len(self.sources)
        signs = np.tile(np.repeat([-1.0, 1.0], count), len(self))
        width = max(source.start + source.width for source in self.sources) + 1
        rows = 2 * count * np.arange(len(self) + 1)
        return sparse.csr_array((signs, columns.ravel(), rows), shape=(len(self), width))
