"""Find where a result jumps with each draw of a source: a failure, a no-show, a timeout.

    C = sum_(k <= N) w_k (1[a <= u_k < b] - (b - a))

The replication used N of the draws. Whether it asks for the k-th cannot depend on that draw, so C
has mean zero by Wald's identity. Only the cuts a and b are unknown.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varred_core import Array
from varred_martingale.draws import PASS, Draws
from varred_martingale.remainders import Remainder, is_worthwhile
from varred_martingale.sources import CELLS, TabledSource
from varred_martingale.sums import FEW_WAVES, waves

_GRID = 64
"""Cuts on the first grid; the second has all the cells between the neighbours of its best."""
_MOST_JUMPS = 4
_JUMP_PARAMETERS = 5
"""Its height, and the best of the cuts, which overfits as four more would."""
_SEARCHED_DRAWS = 2**15
_LEAST_DRAWS = 16
"""Between two cuts, in all the rows together. Fewer say nothing of the jump's height."""


@dataclass(frozen=True)
class Band:
    """The used draws whose cells lie in a range: their count, and their sum."""

    source: TabledSource
    low: int
    high: int

    @property
    def label(self) -> str:
        shares = f"{self.low / CELLS:.1%} to {self.high / CELLS:.1%}"
        return f"draws of {self.source.name} from {shares} of their law"

    @property
    def cost(self) -> float:
        return 2 * PASS * self.source.width

    def columns(self, draws: Draws) -> Array:
        inside, draw = slice(self.low, self.high), self.source.shapes[0]
        tables = np.zeros((2, CELLS + 1), np.float32)  # the last cell is of draws not used
        tables[0, inside], tables[1, inside] = 1, draw[inside] - draw[inside].mean()
        tables[:, :CELLS] -= tables[:, :CELLS].mean(axis=1, keepdims=True)
        values = tables.take(draws.used_cells(self.source), axis=1)
        return np.vstack(list(waves(self.source.width, FEW_WAVES) @ values)).T


def bands(draws: Draws, targets: Array, sources: Sequence[TabledSource]) -> list[Band]:
    """Those between the jumps of any of the (n, t) targets.

    So two systems that jump at different draws give the band in which they differ.
    """
    if not sources:
        return []
    draws = draws.first(max(_SEARCHED_DRAWS // max(each.width for each in sources), _GRID))
    searches = [_Search(draws, source) for source in sources]
    cuts: dict[_Search, set[int]] = defaultdict(set)
    for target in targets[: len(draws.batch)].T:
        for search, cut in _jumps(target, searches):
            cuts[search].add(cut)
    return [
        Band(search.source, *ends)
        for search, found in cuts.items()
        for ends in itertools.pairwise([0, *search.apart(found)])
    ]


class _Search:
    """For the cuts of one source."""

    def __init__(self, draws: Draws, source: TabledSource) -> None:
        self.source, self.draws, self._cells = source, draws, draws.used_cells(source)
        self._used = (self._cells < CELLS).sum(axis=0)
        self._narrowest = _LEAST_DRAWS * CELLS / max(self._used.sum(), 1)
        self._coarse = self._counts(CELLS // _GRID, CELLS // _GRID, _GRID - 1)

    def roughly(self, remainder: Remainder) -> tuple[int, float]:
        """The best cut of the first grid, and the share of the remainder that it leaves."""
        return self._best(*self._coarse, remainder)

    def exactly(self, near: int, remainder: Remainder) -> tuple[int, float]:
        step = CELLS // _GRID
        return self._best(*self._counts(near - step + 1, 1, 2 * step - 1), remainder)

    def apart(self, cuts: set[int]) -> list[int]:
        """In order, less those that are too near the one before."""
        kept = [0]
        for cut in sorted(cuts):
            if cut - kept[-1] >= self._narrowest:
                kept.append(cut)
        return kept[1:]

    def _best(self, cuts: Array, counts: Array, remainder: Remainder) -> tuple[int, float]:
        rest = remainder.of(counts)
        sizes = np.square(rest).sum(axis=0)
        is_open = (np.minimum(cuts, CELLS - cuts) >= self._narrowest) & (sizes > 1 / 2)
        explained = np.square(remainder.target @ rest) / np.where(is_open, sizes, np.inf)
        return int(cuts[explained.argmax()]), float(1 - explained.max())

    def _counts(self, first: int, step: int, count: int) -> tuple[Array, Array]:
        """Evenly spaced cuts, and (n, cuts): how many more draws than expected fell below each."""
        cuts, rows = first + step * np.arange(count), len(self._used)
        bins = ((self._cells - first) // step + 1).clip(0, count) + (count + 1) * np.arange(rows)
        counts = np.bincount(bins.ravel(), minlength=(count + 1) * rows).reshape(rows, -1)
        below = counts.cumsum(axis=1)[:, :-1] - np.outer(self._used, cuts / CELLS)
        return cuts, below * self.draws.weights


def _jumps(target: Array, searches: Sequence[_Search]) -> list[tuple[_Search, int]]:
    """Each follows what the sums of the draws and the earlier jumps leave."""
    draws, found = searches[0].draws, list[tuple[_Search, int]]()
    wholes = (Band(search.source, 0, CELLS) for search in searches)
    known = [draws.columns(whole)[:, FEW_WAVES, None] for whole in wholes]
    while len(found) < _MOST_JUMPS:
        remainder = Remainder(target, np.hstack(known))
        trials = {search: search.roughly(remainder) for search in searches}
        search = min(trials, key=lambda search: trials[search][1])
        if not is_worthwhile(trials[search][1], len(target), _JUMP_PARAMETERS):
            break
        found.append((search, search.exactly(trials[search][0], remainder)[0]))
        known.append(draws.columns(Band(search.source, 0, found[-1][1]))[:, ::FEW_WAVES])
    return found
