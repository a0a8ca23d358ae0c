"""A stand-in queue, fed by the simulation's own draws, whose mean is known exactly.

    W_t = max(W_(t-1) + X_t, 0),   X_t = a weighted sum of the sources' draws in step t, plus drift

This is Lindley's (1952) recursion. It follows whatever builds up and drains away: waits, backlogs,
drawdowns, water behind a dam. With X_t rounded to whole levels, W is a finite Markov chain, so its
law at every step is found by convolution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from varred_core import Array
from varred_martingale.sources import CELLS, PASS, Draws, Source, step_edges, steps_for
from varred_martingale.sums import waves

TOP = 511
"""The highest level. The time to find the chain's law grows as its square."""

_HEADROOM = 1.5
"""The top level, over the highest that the rows of the fit reached."""
_FIRST_DRIFTS = (-0.4, -0.12, 0.0)
"""In standard deviations of a step: light, heavy and critical traffic."""
_NEWTON_STEPS = 4
_WAVES, _FEW_WAVES = 24, 3


@dataclass(frozen=True, eq=False)
class Queue:
    """The control: the queue's level, its square and its root, summed under slow waves."""

    pushes: dict[Source, Array]
    """For each source, a table of the whole number of levels that a draw adds."""
    steps: int

    @property
    def label(self) -> str:
        names = dict.fromkeys(source.name for source in self.pushes)
        return f"a stand-in queue fed by {', '.join(names)}"

    @property
    def cost(self) -> float:
        return PASS * (4 * self.steps + sum(source.length for source in self.pushes))

    def columns(self, draws: Draws) -> Array:
        levels = np.zeros((self.steps, len(draws.batch)), np.int32)
        for source, table in self.pushes.items():
            levels += draws.by_step(source, table, self.steps, slice(None))
        previous = np.zeros_like(levels[0])
        for level in levels:
            level += previous
            np.maximum(level, 0, out=level)
            previous = np.minimum(level, TOP, out=level)
        columns = []
        for (table, means), count in zip(
            self._readings, (_WAVES, _FEW_WAVES, _FEW_WAVES), strict=True
        ):
            centred = table.take(levels) - means[:, None]
            columns.append(waves(self.steps, count) @ centred)
        return np.vstack(columns).T

    @cached_property
    def _readings(self) -> list[tuple[Array, Array]]:
        """Tables of the level, and their exact means at each step."""
        laws = self._laws()
        level = np.arange(TOP + 1.0)
        typical = laws.mean(axis=0)
        level /= np.sqrt(typical @ level**2) or 1.0
        tables = level, (level**2 / 2 - level) / 4, (2 * np.sqrt(level) - level) / 2
        return [(table.astype(np.float32), (laws @ table).astype(np.float32)) for table in tables]

    def _laws(self) -> Array:
        """(steps, TOP + 1): the law of the level after each step."""
        counts = np.array([np.diff(step_edges(source, self.steps)) for source in self.pushes]).T
        patterns, pattern_of = np.unique(counts, axis=0, return_inverse=True)
        moves = [self._move(pattern) for pattern in patterns]
        laws, law = np.empty((self.steps, TOP + 1)), np.eye(1, TOP + 1)[0]
        for step, pattern in enumerate(pattern_of):
            fall, chances = moves[pattern]
            free = np.convolve(law, chances)
            law = laws[step]
            law[:] = free[fall : fall + TOP + 1]
            law[0] += free[:fall].sum()
            law[TOP] += free[fall + TOP + 1 :].sum()
        return laws

    def _move(self, counts: Array) -> tuple[int, Array]:
        """The law of a step with so many draws of each source: its deepest fall, and the chances
        of each move from that one up. No move needs to be longer than the queue is high."""
        fall, chances = 0, np.ones(1)
        for table, count in zip(self.pushes.values(), counts, strict=True):
            lowest = int(table.min())
            histogram = np.bincount(table - lowest) / CELLS
            for _ in range(count):
                fall, chances = fall - lowest, np.convolve(chances, histogram)
        moves = np.clip(np.arange(len(chances)) - fall, -TOP, TOP)
        fall = max(-int(moves[0]), 0)
        return fall, np.bincount(moves + fall, chances, minlength=fall + 1)


@dataclass(frozen=True)
class _Trial:
    """A queue's weights, and how much of the target it leaves."""

    left: float
    weights: Array = field(compare=False)
    levels: Array = field(compare=False)


class QueueSearch:
    """Finds the weights and the drift with which the queue's summed level follows a target best.

    The sum is linear in the weights for as long as the busy periods stay the same. So a regression
    on its gradient gives the next weights, which is Gauss and Newton's method.
    """

    def __init__(
        self, draws: Draws, rows: Array, sources: Sequence[Source], shapes: int, known: Array
    ) -> None:
        """The first source sets the steps. `known` is (rows, k): what other controls provide."""
        self._sources, self._shapes, self._steps = sources, shapes, steps_for(sources[0])
        paths = [
            draws.by_step(source, shape, self._steps, rows)
            for source in sources
            for shape in source.shapes[:shapes].astype(np.float32)
        ]
        drift = np.diff(step_edges(sources[0], self._steps)).astype(np.float32)
        self._paths = np.array([*paths, np.broadcast_to(drift[:, None], paths[0].shape)])
        self._weigh = draws.batch.weigh(np.ones((len(draws.batch), 1)))[rows]
        self._known = np.linalg.qr(np.hstack([self._weigh**0, known]))[0]

    def best(self, starts: Sequence[Array], target: Array) -> tuple[Queue, float]:
        """From the best of some first weights, one for each source: the queue, and the share that
        it leaves of the target's unexplained sum of squares."""
        target = self._unknown(target)
        target /= np.linalg.norm(target)
        trials = [self._try(weights, target) for start in starts for weights in self._first(start)]
        best = min(trials, key=lambda trial: trial.left)
        for _ in range(_NEWTON_STEPS):
            aim = self._newton(best, target)
            trial = self._try(aim, target)
            if trial.left >= best.left:
                trial = self._try((aim + 2 * best.weights) / 3, target)
            if trial.left >= 0.99 * best.left:
                break
            best = trial
        return self._rounded(best), best.left

    def _first(self, start: Array) -> list[Array]:
        weights = np.zeros(len(self._paths))
        weights[: -1 : self._shapes] = start
        spread = np.sqrt(start**2 @ [source.length for source in self._sources])
        spread *= np.sqrt(self._steps) / self._sources[0].length
        return [np.append(weights[:-1], drift * spread) for drift in _FIRST_DRIFTS]

    def _try(self, weights: Array, target: Array) -> _Trial:
        walk = np.tensordot(weights.astype(np.float32), self._paths, axes=1).cumsum(axis=0)
        levels = walk - np.minimum.accumulate(np.minimum(walk, 0), axis=0)
        reading = self._unknown(self._weigh[:, 0] * levels.sum(axis=0))
        size = reading @ reading
        return _Trial(1 - (reading @ target) ** 2 / size if size > 0 else 1.0, weights, levels)

    def _newton(self, trial: _Trial, target: Array) -> Array:
        step = np.arange(self._steps, dtype=np.float32)[:, None]
        idle = np.where(trial.levels > 0, np.float32(self._steps), step)
        busy_for = np.minimum.accumulate(idle[::-1], axis=0)[::-1] - step
        gradient = self._unknown(self._weigh * np.einsum("mtn,tn->nm", self._paths, busy_for))
        reading = gradient @ trial.weights
        scale = reading @ target / (reading @ reading) if reading.any() else 0.0
        if not scale:
            return trial.weights
        # A change is penalized as if each weight were known to within half of the largest.
        doubt = trial.left / len(target) / (scale * np.abs(trial.weights).max() / 2) ** 2
        gram = gradient.T @ gradient + doubt * np.eye(len(trial.weights))
        change = np.linalg.lstsq(gram, (target / scale - reading) @ gradient)[0]
        return np.asarray(trial.weights + change)

    def _unknown(self, columns: Array) -> Array:
        return np.asarray(columns - self._known @ (self._known.T @ columns))

    def _rounded(self, trial: _Trial) -> Queue:
        weights = trial.weights[:-1].reshape(-1, self._shapes)
        tables = [w @ s.shapes[: self._shapes] for w, s in zip(weights, self._sources, strict=True)]
        tables[0] += trial.weights[-1]
        height = max(_HEADROOM * trial.levels.max(), *(np.abs(table).max() / 4 for table in tables))
        pushes = [np.rint(table * TOP / height).astype(np.int32) for table in tables]
        return Queue(dict(zip(self._sources, pushes, strict=True)), self._steps)
