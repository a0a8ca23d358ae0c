"""When a stage is long enough: it grows in rounds until the goal is met or cannot be.

Each round is sized to reach the tolerance, from the width so far and the rate at which it falls
(Chow and Robbins 1965). `statistics.intervals` allows for stopping on a short interval.
"""

import enum
import math

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimands import Estimands
from varred_core.evaluation.budget import UNLIMITED
from varred_core.models.batches import LEAST_BATCHES
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.tails import CONVINCING, SUSPICIOUS
from varred_core.statistics.target import TargetReading

_LEAST_ROWS = 64  # fewer say too little about their own variance to stop on
_SHARE_OF_PILOTS, _ROWS_TO_CONFIRM = 0.5, 1024
"""A plan may have won its race on a lucky pilot. Its run is therefore half as long as the pilots
were together, or 1,024 rows if that is less, before it may stop."""
_LARGEST_FIRST_ROUND = 2**14
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 8  # of the rows, in one round
_CAUTIOUS_GROWTH, _LONG_STAGE = 2, 2**18
"""A control that is still learning may improve by leaps, and its rows are dear. And beside a long
stage's rows a look costs nothing, while a noisy projection may overshoot several times."""
_OVERSHOOT = 1.02  # so that a round seldom ends just short of the tolerance
_DOUBT_GROWTH, _DOUBT_LIMIT = 2, 16
"""A doubtful run that has met its tolerance doubles, up to 16 times the rows that first met it."""
_PATIENCE_FOR_AN_EVENT = 8  # times the usual


class Stop(enum.Enum):
    TOLERANCE = "the tolerance was met"
    BUDGET = "the budget ran out"
    MEAN_NEAR_ZERO = "the mean cannot be told from zero"
    NO_EVENTS = "no event was seen"
    HEAVY_TAIL = "the variance seems infinite"
    ROUNDING = "the tolerance is finer than floating point allows"
    CUT_SHORT = "the run was cut short"


def grow(stage: Stage, wanted: float, share: float = 1.0, blocks: int = 1) -> bool:
    """Extend the stage toward `wanted` rows in all; false if the budget has no room for a round."""
    budget, per_row = stage.evaluator.budget, stage.plan.integrand.evaluations
    wanted = min(wanted, UNLIMITED)
    rows = stage.step(wanted, budget.left(share) // per_row)
    granted = budget.grant(rows * per_row, share, stage.pace) // per_row
    if granted < rows:
        rows = stage.step(wanted, granted)
    if rows:
        stage.extend(rows, blocks)
    return rows > 0


class StoppingRule:
    def __init__(self, stage: Stage, units: Array, patience: int, projected: float) -> None:
        self.goal, self.units, self.patience = stage.evaluator.budget.goal, units, patience
        self.projected = projected
        """The rows that the stage is expected to end with."""
        self._least_rows, self._first_met = _least_rows(stage), math.inf

    def next_size(
        self, stage: Stage, estimands: Estimands | None, *, is_learning: bool
    ) -> float | Stop:
        """The rows that the stage should have after its next round, or why it should have none."""
        if not stage.rows:
            return float(np.clip(self.projected / 2, self._least_rows, _LARGEST_FIRST_ROUND))
        wanted, most = math.inf, _MOST_GROWTH
        if self.goal.has_tolerance:
            is_improving = is_learning and stage.plan.folds is not None
            reading = Reading.of_stage(stage).of(estimands)
            toward = self._toward_tolerance(stage, reading, stage.trend()[1] + is_improving)
            if isinstance(toward, Stop):
                return toward
            is_cautious = is_improving or stage.rows >= _LONG_STAGE
            wanted, most = toward, _CAUTIOUS_GROWTH if is_cautious else _MOST_GROWTH
        wanted = float(np.clip(wanted, _LEAST_GROWTH * stage.rows, most * stage.rows))
        return max(wanted, self._least_rows)

    def _toward_tolerance(self, stage: Stage, reading: Reading, rate: float) -> float | Stop:
        if (shortfalls := reading.shortfalls(self.goal, self.units)).max() <= 1:
            self._first_met = min(self._first_met, stage.rows)
            self.projected = _DOUBT_GROWTH * stage.rows
            return self._reason_to_finish(stage, reading) or self.projected
        if stop := self._reason_to_give_up(stage, reading):
            return stop
        # A margin falls as the root of the variance, but the floor under it as 1 / rows.
        powers = np.array([1 if target.is_at_floor else 2 / rate for target in reading.targets])
        self.projected = float(min(stage.rows * (shortfalls**powers).max(), UNLIMITED))
        if stage.evaluations < self.patience and self._obstacles(stage, reading):
            return min(
                _OVERSHOOT * self.projected, self.patience / stage.plan.integrand.evaluations
            )
        return _OVERSHOOT * self.projected

    def _reason_to_finish(self, stage: Stage, reading: Reading) -> Stop | None:
        """For a stage that meets its tolerance. More rows may settle a doubt about it."""
        if stage.rows < self._least_rows:
            return None
        if stage.evaluations >= self.patience or stage.rows >= _DOUBT_LIMIT * self._first_met:
            return Stop.HEAVY_TAIL if _has_heavy_tail(reading, CONVINCING) else Stop.TOLERANCE
        constant = any(target.events == 0 and not target.binary for target in reading.targets)
        return None if constant or _has_heavy_tail(reading, SUSPICIOUS) else Stop.TOLERANCE

    def _reason_to_give_up(self, stage: Stage, reading: Reading) -> Stop | None:
        obstacles = self._obstacles(stage, reading)
        if set(obstacles) == {Stop.ROUNDING}:
            return Stop.ROUNDING
        if stage.evaluations < self.patience:
            return None
        if obstacles:
            return obstacles[0]
        endless = self.goal.n is None and _has_heavy_tail(reading, CONVINCING)
        return Stop.HEAVY_TAIL if endless else None

    def _obstacles(self, stage: Stage, reading: Reading) -> list[Stop]:
        """One for each target that is short of its tolerance, or none if any of them has hope."""
        tolerances = reading.tolerances(self.goal, self.units)
        short = np.flatnonzero(reading.shortfalls(self.goal, self.units) > 1)
        found = [
            self._obstacle(reading.targets[at], tolerances[at], stage.evaluations) for at in short
        ]
        return [obstacle for obstacle in found if obstacle] if all(found) else []

    def _obstacle(self, target: TargetReading, tolerance: float, spent: int) -> Stop | None:
        """What keeps this target from its tolerance however long the run, if anything seems to."""
        if 0 < tolerance < target.rounding and not target.is_near_zero:
            return Stop.ROUNDING
        if self.goal.atol or self.goal.n is not None:
            return None
        if target.is_near_zero:
            return Stop.MEAN_NEAR_ZERO
        waited = spent >= _PATIENCE_FOR_AN_EVENT * self.patience
        return Stop.NO_EVENTS if target.events == 0 and waited else None


def _least_rows(stage: Stage) -> float:
    per_row = stage.plan.integrand.evaluations
    if per_row >= _LEAST_ROWS:  # each row is the mean of a batch, and so near normal
        return LEAST_BATCHES
    piloted = (stage.evaluator.budget.spent - stage.evaluations) / per_row
    return max(_LEAST_ROWS, min(_SHARE_OF_PILOTS * piloted, _ROWS_TO_CONFIRM))


def _has_heavy_tail(reading: Reading, margin: float) -> bool:
    return any(reading.tail_index(target, margin) for target in range(len(reading.targets)))
