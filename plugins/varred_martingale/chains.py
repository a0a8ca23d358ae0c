"""Stand-ins for the model: small Markov chains that the simulation's own draws drive.

    level_t = start(level_(t-1)) + the draws' pushes in step t,   kept within 0 and the top

Pushes are whole numbers, so a chain's law at every step is found by convolution, and any function
of its level has an exactly known mean.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from varred_core import Array
from varred_martingale.draws import PASS, Draws, Inflow
from varred_martingale.sources import CELLS
from varred_martingale.sums import FEW_WAVES, WAVES, waves

_SHORT_PATH, _FINE_TOP, _COARSE_TOP = 128, 511, 255


def top_level(steps: int) -> int:
    """Finer levels follow the model better, but finding the law takes steps times their square."""
    return _FINE_TOP if steps <= _SHORT_PATH else _COARSE_TOP


@dataclass(frozen=True, eq=False)
class Chain:
    """The feature: readings of the level, summed under slow waves, and their last values."""

    kind: str
    pushes: dict[Inflow, Array]
    """For each inflow, a table of the whole number of levels that a draw adds."""
    readings: Array
    """(r, top + 1) functions of the level, the main one first."""
    first: int = 0
    """The level before the first step."""
    reset: int | None = None
    """The lowest level from which the next step starts again at zero."""

    @property
    def label(self) -> str:
        names = dict.fromkeys(inflow.source.name for inflow in self.pushes)
        return f"a simplified {self.kind} fed by {', '.join(names)}"

    @property
    def cost(self) -> float:
        return PASS * sum(inflow.source.length + 2 * inflow.steps for inflow in self.pushes)

    def columns(self, draws: Draws) -> Array:
        levels = reduce(np.add, (draws.by_step(*fed) for fed in self.pushes.items()))
        # As rows, since NumPy would convert a number anew in every step.
        previous, bottom, top, reset = (
            np.full_like(levels[0], level)
            for level in (self.first, 0, self.readings.shape[1] - 1, self.reset or 0)
        )
        for level in levels:
            level += previous if self.reset is None else previous * (previous < reset)
            np.maximum(level, bottom, out=level)
            previous = np.minimum(level, top, out=level)
        columns = []
        levels = levels.astype(np.intp)
        for rank, (reading, means) in enumerate(zip(self.readings, self._means, strict=True)):
            centred = reading.astype(np.float32).take(levels)
            centred -= means[:, None]
            columns += [waves(len(levels), FEW_WAVES if rank else WAVES) @ centred]
            columns += [centred[-1:] / np.sqrt(len(levels))]
        return np.vstack(columns).T

    @cached_property
    def _means(self) -> Array:
        """(r, steps): the exact mean of each reading after each step."""
        counts = np.array([np.diff(inflow.edges()) for inflow in self.pushes]).T
        patterns, pattern_of = np.unique(counts, axis=0, return_inverse=True)
        moves, top = [self._move(pattern) for pattern in patterns], self.readings.shape[1] - 1
        laws, law = np.empty((len(counts), top + 1)), np.eye(1, top + 1, self.first)[0]
        for step, pattern in enumerate(pattern_of):
            if self.reset is not None:
                law = np.r_[law[0] + law[self.reset :].sum(), law[1:]]
                law[self.reset :] = 0
            fall, chances = moves[pattern]
            free = np.convolve(law, chances)
            law = laws[step]
            law[:] = free[fall : fall + top + 1]
            law[0] += free[:fall].sum()
            law[top] += free[fall + top + 1 :].sum()
        return np.asarray(self.readings @ laws.T, np.float32)

    def _move(self, counts: Array) -> tuple[int, Array]:
        """The law of a step with so many draws of each inflow: its deepest fall, and the chances of
        each move from that one up. No move needs to be longer than the chain is high."""
        fall, top = 0, self.readings.shape[1] - 1
        chances: Array = np.ones(1)
        for table, count in zip(self.pushes.values(), counts, strict=True):
            lowest = int(table.min())
            histogram = np.bincount(table - lowest) / CELLS
            for _ in range(count):
                fall, chances = fall - lowest, np.convolve(chances, histogram)
        moves = np.clip(np.arange(len(chances)) - fall, -top, top)
        fall = max(-int(moves[0]), 0)
        return fall, np.bincount(moves + fall, chances, minlength=fall + 1)
