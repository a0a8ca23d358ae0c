"""Features that are sums over a source's draws x_1, x_2, ..., which are centred and independent.

sum_k w_k g(x_k)              has mean zero if g(x) has
sum_k x_k h(x_1 .. x_(k-1))   is a martingale, whatever h is
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from varred_core import Array
from varred_martingale.draws import PASS, Draws, steps_for
from varred_martingale.sources import TabledSource

WAVES, FEW_WAVES = 16, 3
"""For a feature's main column, and for each of its lesser ones."""
_MEMORIES = np.array([1.0, 3.0, 10.0, 40.0], np.float32)
"""In steps: from the last draw alone to the slow swings of a busy queue."""


@lru_cache(maxsize=64)
def waves(length: int, count: int) -> Array:
    """(count, length) cosines, the first constant. Each is fainter than the last, as in the
    spectrum of a step, because the weight of a draw mostly changes slowly over a run."""
    frequencies = np.arange(min(count, length))[:, None]
    cosines = np.cos(np.pi * frequencies * (np.arange(length) + 0.5) / length)
    return np.asarray(cosines / (1 + frequencies) / np.sqrt(length), np.float32)


@dataclass(frozen=True)
class Total:
    """The sum of just those draws that the replication used: mean zero by Wald's identity."""

    column: int
    name: str
    less: int | None = None
    """Another system's total of the same source: a difference of systems follows that of theirs."""

    @property
    def label(self) -> str:
        return f"sum of the draws used at {self.name}"

    @property
    def cost(self) -> float:
        return 1.0

    def columns(self, draws: Draws) -> Array:
        assert draws.batch.totals is not None
        total = draws.batch.totals[:, self.column, None]
        return total if self.less is None else total - draws.batch.totals[:, self.less, None]


@dataclass(frozen=True)
class Sums:
    """The draws, summed under slow waves."""

    source: TabledSource

    @property
    def label(self) -> str:
        return f"weighted sums of {self.source.name}"

    @property
    def cost(self) -> float:
        return 2 * PASS * self.source.length

    def weights(self) -> Array:
        return waves(self.source.length, WAVES)

    def columns(self, draws: Draws) -> Array:
        return draws.summed(self.source, self.source.shapes[:1], self.weights())


@dataclass(frozen=True)
class Tails:
    """Sums of curved functions of the draws, which say how extreme they were."""

    source: TabledSource

    @property
    def label(self) -> str:
        return f"extreme draws of {self.source.name}"

    @property
    def cost(self) -> float:
        return 3 * PASS * self.source.length

    def columns(self, draws: Draws) -> Array:
        return draws.summed(self.source, self._tables, waves(self.source.length, FEW_WAVES))

    @cached_property
    def _tables(self) -> Array:
        own, *others = self.source.shapes
        square = own**2 - np.mean(own**2)
        return np.array([*others, square / max(square.std(), 1)], np.float32)


@dataclass(frozen=True)
class Products:
    """Each draw times fading sums of the draws before it, within a source or across two."""

    first: TabledSource
    second: TabledSource

    @property
    def label(self) -> str:
        other = "its own" if self.first is self.second else f"{self.second.name}'s"
        return f"{self.first.name} times {other} recent draws"

    @property
    def cost(self) -> float:
        return 2 * PASS * (self.first.length + self.second.length)

    def columns(self, draws: Draws) -> Array:
        steps = min(steps_for(self.first), steps_for(self.second))
        first = draws.path(self.first, steps)
        if self.first is self.second:
            return _times_past(first, first)
        second = draws.path(self.second, steps)
        together = np.einsum("tn,tn->n", first, second)
        return np.column_stack([together, _times_past(first, second), _times_past(second, first)])


def _times_past(now: Array, before: Array) -> Array:
    """(n, memories): sum_t now_t m_t, where m_t is a fading sum of `before` up to step t - 1."""
    decay = np.exp(-1 / _MEMORIES)[:, None]
    past, total = np.zeros((2, len(_MEMORIES), now.shape[1]), np.float32)
    kept = decay.repeat(now.shape[1], axis=1)  # arithmetic on equal shapes is quicker
    for present, previous in zip(now[1:], before, strict=False):
        past *= kept
        past += previous
        total += past * present
    return np.asarray(total * np.sqrt(1 - decay**2)).T
