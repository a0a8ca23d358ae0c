"""The main run: rounds of growing size, until the goal is met or cannot be.

Each round is sized to reach the tolerance, from the width so far and the rate at which it falls
(Chow and Robbins 1965). `statistics.intervals` allows for stopping on a short interval.
"""

import enum
import math
from collections.abc import Callable

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.evaluator import UNLIMITED
from varred_core.models.batches import LEAST_BATCHES
from varred_core.running.reading import Reading
from varred_core.running.runs import Run
from varred_core.statistics.tails import CONVINCING, SUSPICIOUS
from varred_core.statistics.target import TargetReading

_LEAST_ROWS = 64  # fewer say too little about their own variance to stop on
_SHARE_OF_PILOTS, _ROWS_TO_CONFIRM = 0.5, 1024
"""A plan may have won its race on a lucky pilot. Its run is therefore half as long as the pilots
were together, or 1,024 rows if that is less, before it may stop."""
_LARGEST_FIRST_ROUND = 2**14
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 8  # of the rows, in one round
_MOST_FITTED_GROWTH = 2  # a cross-fit may improve by leaps, and its rows are dear
_OVERSHOOT = 1.02  # so that a round seldom ends just short of the tolerance
_LEAST_BLOCKS = 4  # in a round, so that workers can share even a short run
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


def patience(vectorized: bool) -> int:
    """The evaluations after which a run with only a tolerance gives up on a hopeless target."""
    return 2**22 if vectorized else 2**16


def grow(
    run: Run, wanted: float, pace: float | None = None, share: float = 1.0, blocks: int = 1
) -> bool:
    """Extend the run toward `wanted` rows in all; false if the budget has no room for a round."""
    engine, per_row = run.engine, run.plan.integrand.evaluations
    wanted = min(wanted, UNLIMITED)
    rows = run.step(wanted, engine.left(share) // per_row)
    granted = engine.grant(rows * per_row, share, run.pace or pace) // per_row
    if granted < rows:
        rows = run.step(wanted, granted)
    if rows:
        run.extend(rows, blocks)
    return rows > 0


class StoppingRule:
    def __init__(
        self, run: Run, units: Array, patience: int, read: Callable[[Run], Reading] = Reading.of_run
    ) -> None:
        self.run, self.units, self.patience, self.read = run, units, patience, read
        self.goal = run.engine.goal
        self.reading: Reading | None = None
        """Of the run as it stood after its last round."""
        self._least_rows = _least_rows(run)

    def follow(self, projected: float, pace: float | None, inspect: Callable[[], None]) -> Stop:
        """Take the run, new or begun, to the goal. `inspect` is called after each reading."""
        run, first_met = self.run, math.inf
        wanted = float(np.clip(projected / 2, self._least_rows, _LARGEST_FIRST_ROUND))
        if not run.rows and not self._extended(wanted, projected, pace):
            return Stop.BUDGET
        while True:
            self.reading = reading = self.read(run)
            inspect()
            if not self.goal.has_tolerance:
                wanted = math.inf
            elif (shortfall := reading.shortfall(self.goal, self.units)) > 1:
                if stop := self._reason_to_give_up(reading):
                    return stop
                projected = self.projected_rows(shortfall)
                wanted = _OVERSHOOT * projected
                if run.evaluations < self.patience and self._obstacles(reading):
                    wanted = min(wanted, self.patience / run.plan.integrand.evaluations)
            else:
                first_met = min(first_met, run.rows)
                if stop := self._reason_to_finish(reading, first_met):
                    return stop
                wanted = projected = _DOUBT_GROWTH * run.rows
            most = _MOST_FITTED_GROWTH if run.cross_fitted else _MOST_GROWTH
            wanted = float(np.clip(wanted, _LEAST_GROWTH * run.rows, most * run.rows))
            if not self._extended(max(wanted, self._least_rows), projected, pace):
                return Stop.BUDGET

    def projected_rows(self, shortfall: float) -> float:
        """The rows that would make the interval `shortfall` times narrower."""
        return float(min(self.run.rows * np.float64(shortfall) ** (2 / self.run.rate()), UNLIMITED))

    def _extended(self, wanted: float, projected: float, pace: float | None) -> bool:
        """Run one round, with the progress display told of the `projected` rows in all."""
        run, engine = self.run, self.run.engine
        expected = engine.spent + (projected - run.rows) * run.plan.integrand.evaluations
        known = projected < UNLIMITED
        engine.expected = min(expected, self.goal.n or math.inf) if known else self.goal.n
        return grow(run, wanted, pace, blocks=_LEAST_BLOCKS)

    def _reason_to_finish(self, reading: Reading, first_met: float) -> Stop | None:
        """For a run that meets its tolerance. More rows may settle a doubt about it."""
        if self.run.rows < self._least_rows:
            return None
        if self.run.evaluations >= self.patience or self.run.rows >= _DOUBT_LIMIT * first_met:
            return Stop.HEAVY_TAIL if _has_heavy_tail(reading, CONVINCING) else Stop.TOLERANCE
        constant = any(target.events == 0 and not target.binary for target in reading.targets)
        return None if constant or _has_heavy_tail(reading, SUSPICIOUS) else Stop.TOLERANCE

    def _reason_to_give_up(self, reading: Reading) -> Stop | None:
        obstacles = self._obstacles(reading)
        if set(obstacles) == {Stop.ROUNDING}:
            return Stop.ROUNDING
        if self.run.evaluations < self.patience:
            return None
        if obstacles:
            return obstacles[0]
        endless = self.goal.n is None and _has_heavy_tail(reading, CONVINCING)
        return Stop.HEAVY_TAIL if endless else None

    def _obstacles(self, reading: Reading) -> list[Stop]:
        """One for each target that is short of its tolerance, or none if any of them has hope."""
        tolerances = reading.tolerances(self.goal, self.units)
        found = [
            self._obstacle(target, tolerance)
            for target, tolerance in zip(reading.targets, tolerances, strict=True)
            if target.half_width > tolerance
        ]
        return [obstacle for obstacle in found if obstacle] if all(found) else []

    def _obstacle(self, target: TargetReading, tolerance: float) -> Stop | None:
        """What keeps this target from its tolerance however long the run, if anything seems to."""
        if 0 < tolerance < target.rounding and not target.is_near_zero:
            return Stop.ROUNDING
        if self.goal.atol or self.goal.n is not None:
            return None
        if target.is_near_zero:
            return Stop.MEAN_NEAR_ZERO
        waited = self.run.evaluations >= _PATIENCE_FOR_AN_EVENT * self.patience
        return Stop.NO_EVENTS if target.events == 0 and waited else None


def _least_rows(run: Run) -> float:
    per_row = run.plan.integrand.evaluations
    if per_row >= _LEAST_ROWS:  # each row is the mean of a batch, and so near normal
        return LEAST_BATCHES
    piloted = (run.engine.spent - run.evaluations) / per_row
    return max(_LEAST_ROWS, min(_SHARE_OF_PILOTS * piloted, _ROWS_TO_CONFIRM))


def _has_heavy_tail(reading: Reading, margin: float) -> bool:
    return any(reading.tail_index(target, margin) for target in range(len(reading.targets)))
