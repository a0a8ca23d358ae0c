"""The stretches of a replication over which its draws may be tilted.

Time is counted in draws of the busiest source. Each other source keeps a pace of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from varred_core import Array, Segment

_GROWTH = 1.25  # from one length to the next
_OVERLAP = 4  # windows of one length that hold each moment
_FINEST = 1 / 256  # of the horizon: shorter windows would be too many to sum over


@dataclass(frozen=True)
class Windows:
    """w windows in 2 l families.

    For each of l lengths, one family has just the window that opens with the replication, and
    another has windows that open all through it. A length of zero stands for no tilt at all.
    """

    sources: Sequence[Segment]
    paces: Array  # (s,)
    lengths: Array  # (l,)
    opens: Array  # (w,)
    families: Array  # (w,): the index of the length, plus l for the windows that open anywhere

    @classmethod
    def over(cls, sources: Sequence[Segment]) -> "Windows":
        draws = np.array([min(source.draws or source.width, source.width) for source in sources])
        longest, horizon = max(source.width for source in sources), draws.max()
        growths = _GROWTH ** np.arange(np.log(longest) / np.log(_GROWTH))
        lengths = np.unique(np.ceil([0, *growths, longest]))
        opens = [np.zeros(1)] * len(lengths)
        for length in lengths:
            stride = np.ceil(length / _OVERLAP)
            fits = horizon * _FINEST <= length < horizon
            opens.append(np.arange(0, horizon - length + stride, stride) if fits else np.zeros(1))
        families = np.repeat(np.arange(len(opens)), list(map(len, opens)))
        return cls(sources, draws / horizon, lengths, np.concatenate(opens), families)

    def __len__(self) -> int:
        return len(self.opens)

    def __getitem__(self, kept: Array) -> "Windows":
        return Windows(
            self.sources, self.paces, self.lengths, self.opens[kept], self.families[kept]
        )

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """(w, s): the first coordinate of each source in each window, and the one past its last."""
        starts, widths = np.array([(source.start, source.width) for source in self.sources]).T
        lengths = np.tile(self.lengths, 2)[self.families]
        first = np.floor(np.outer(self.opens, self.paces)).clip(0, widths)
        past = np.ceil(np.outer(self.opens + lengths, self.paces)).clip(0, widths)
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
