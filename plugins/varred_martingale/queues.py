"""Find the stand-in queue whose level follows a target best.

    W_t = max(W_(t-1) + X_t, 0),   X_t = a weighted sum of the sources' draws in step t, plus drift

This is Lindley's (1952) recursion. It follows whatever builds up and drains away: waits, backlogs,
drawdowns, water behind a dam. The sum of the W_t is linear in the weights for as long as the busy
periods stay the same, so a regression on its gradient gives better weights: Gauss-Newton.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from varred_core import Array
from varred_martingale.chains import Chain, top_level
from varred_martingale.draws import Draws, Inflow
from varred_martingale.remainders import Remainder

_FIRST_DRIFTS = (-0.4, -0.12, 0.0)
"""In standard deviations of a step: light, heavy and critical traffic."""
_NEWTON_STEPS = 5
_STRIDES = np.array([[1.0], [0.35]])
"""A whole step and a short one, in case the busy periods change on the way."""
_PROGRESS = 0.97
"""A step that leaves more than this share of what the last one left ends the search."""
_HEADROOM = 2.0
"""The top level, over the highest that the rows of the search reached."""
_LONGEST_PUSH = 4
"""In heights of the chain: the time to find a step's law grows with it."""


@dataclass(frozen=True)
class TrialQueue:
    """A queue's weights, the drift last; its (steps, rows) levels; the share that it leaves."""

    weights: Array
    levels: Array
    left: float


class QueueSearch:
    def __init__(self, draws: Draws, inflows: Sequence[Inflow], shapes: int) -> None:
        """Each inflow gets a weight for so many of its shapes. The drift comes with the first."""
        self._inflows, self._shapes = inflows, shapes
        paths = [
            draws.by_step(inflow, shape)
            for inflow in inflows
            for shape in inflow.source.shapes[:shapes].astype(np.float32)
        ]
        drift = np.diff(inflows[0].edges()).astype(np.float32)
        self._paths = np.stack([*paths, np.broadcast_to(drift[:, None], paths[0].shape)], axis=1)
        self._weights = draws.weights

    def start(self, guesses: Sequence[Array], remainder: Remainder) -> TrialQueue:
        """The best of some guesses at each inflow's weight, at several drifts."""
        lengths = np.array([inflow.source.length for inflow in self._inflows])
        starts = np.zeros((len(guesses), len(_FIRST_DRIFTS), self._paths.shape[1]))
        starts[:, :, : -1 : self._shapes] = np.array(guesses)[:, None]
        spreads = np.sqrt(np.square(guesses) @ lengths * len(self._paths)) / lengths[0]
        starts[:, :, -1] = np.outer(spreads, _FIRST_DRIFTS)
        return self._best(np.concatenate(starts), remainder)

    def refine(self, trial: TrialQueue, remainder: Remainder) -> TrialQueue:
        for _ in range(_NEWTON_STEPS):
            moved = self._best(trial.weights + _STRIDES * self._newton(trial, remainder), remainder)
            if moved.left > _PROGRESS * trial.left:
                return moved if moved.left < trial.left else trial
            trial = moved
        return trial

    def chain(self, trial: TrialQueue) -> Chain:
        """The queue on whole levels, read as its level, the square and the root of that."""
        weights, top = trial.weights[:-1].reshape(-1, self._shapes), top_level(len(self._paths))
        tables = [
            mix @ inflow.source.shapes[: self._shapes]
            for mix, inflow in zip(weights, self._inflows, strict=True)
        ]
        tables[0] += trial.weights[-1]
        height = max(_HEADROOM * trial.levels.max(), np.abs(tables).max() / _LONGEST_PUSH)
        pushes = [np.rint(table * top / height).astype(np.int32) for table in tables]
        level = np.linspace(0, height, top + 1) / (np.sqrt(np.mean(trial.levels**2)) or height)
        readings = np.array([level, (level**2 / 2 - level) / 4, np.sqrt(level) - level / 2])
        return Chain("queue", dict(zip(self._inflows, pushes, strict=True)), readings)

    def _best(self, weights: Array, remainder: Remainder) -> TrialQueue:
        levels = weights.astype(np.float32) @ self._paths
        previous = empty = np.zeros_like(levels[0])
        for level in levels:
            level += previous
            previous = np.maximum(level, empty, out=level)
        left = remainder.left_by((self._weights * levels.sum(axis=0).T).T[:, :, None])
        best = left.argmin()
        return TrialQueue(weights[best], levels[:, best], left[best])

    def _newton(self, trial: TrialQueue, remainder: Remainder) -> Array:
        """The change of weights. A draw counts once for each step left of its busy period."""
        busy_for = (trial.levels > 0).astype(np.float32)
        for step in range(len(busy_for) - 2, -1, -1):
            busy_for[step] *= busy_for[step + 1] + 1
        gradient = remainder.of(self._weights * np.einsum("tmn,tn->nm", self._paths, busy_for))
        reading, target = gradient @ trial.weights, remainder.target
        if not reading @ target:
            return np.zeros_like(trial.weights)
        scale = reading @ target / (reading @ reading)
        # Damped, as if each weight were already known to within half of the largest.
        damping = trial.left / len(target) / (scale * np.abs(trial.weights).max() / 2) ** 2
        gram = gradient.T @ gradient + damping * np.eye(len(trial.weights))
        return np.asarray(np.linalg.lstsq(gram, (target / scale - reading) @ gradient)[0])
