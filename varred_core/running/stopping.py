"""The main run: rounds of growing size, until the goal is met or cannot be."""

import enum
import math
from collections.abc import Callable

import numpy as np

from varred_core.arrays import Array
from varred_core.running.engine import UNLIMITED
from varred_core.running.reading import Reading, TargetReading
from varred_core.running.runs import Run

_LEAST_ROWS = 128  # fewer say too little about their own variance to stop on
_FIRST_ROUND = 2**14
_GROWTH = 8
_LEAST_BLOCKS = 4  # in a round, so that workers can share even a short run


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
    engine, each = run.engine, run.plan.integrand.evaluations
    wanted = min(wanted, UNLIMITED)
    rows = run.step(wanted, engine.left(share) // each)
    granted = engine.grant(rows * each, share, run.pace or pace) // each
    if granted < rows:
        rows = run.step(wanted, granted)
    if rows:
        run.extend(rows, blocks)
    return rows > 0


class StoppingRule:
    def __init__(self, run: Run, units: Array, patience: int) -> None:
        self.run, self.units, self.patience = run, units, patience
        self.goal = run.engine.goal
        self.reading: Reading | None = None
        self._first_met = math.inf

    def follow(self, projected: float, pace: float | None, inspect: Callable[[], None]) -> Stop:
        """Run to the goal. `inspect` is called after each round."""
        engine, each = self.run.engine, self.run.plan.integrand.evaluations
        wanted = float(np.clip(projected / 2, _LEAST_ROWS, _FIRST_ROUND))
        while True:
            expected = engine.spent + (projected - self.run.rows) * each
            engine.expected = (
                min(expected, self.goal.n or math.inf) if projected < UNLIMITED else self.goal.n
            )
            if not grow(self.run, wanted, pace, blocks=_LEAST_BLOCKS):
                return Stop.BUDGET
            self.reading = Reading.of_run(self.run)
            inspect()
            if not self.goal.has_tolerance:
                wanted = self.run.rows * _GROWTH
                continue
            shortfall = self.reading.shortfall(self.goal, self.units)
            if stop := self._reason_to_stop(self.reading, shortfall):
                return stop
            projected = self.projected_rows(shortfall)
            if shortfall <= 1:  # met, but not yet believed
                projected = 4 * self.run.rows
            wanted = float(np.clip(1.02 * projected, 1.05 * self.run.rows, _GROWTH * self.run.rows))

    def projected_rows(self, shortfall: float) -> float:
        return float(min(self.run.rows * np.float64(shortfall) ** (2 / self.run.rate()), UNLIMITED))

    def _reason_to_stop(self, reading: Reading, shortfall: float) -> Stop | None:
        out_of_patience = self.run.evaluations >= self.patience
        if shortfall <= 1:
            self._first_met = min(self._first_met, self.run.rows)
            # More rows may show that a tail is not heavy, or that an output is not constant.
            long_enough = out_of_patience or self.run.rows >= 16 * self._first_met
            if self._heavy(reading):
                return Stop.HEAVY_TAIL if long_enough else None
            constant = any(each.events == 0 and not each.binary for each in reading.targets)
            return (
                Stop.TOLERANCE
                if self.run.rows >= _LEAST_ROWS and (long_enough or not constant)
                else None
            )
        tolerances = self.goal.tolerance(reading.estimate.value, self.units)
        unmet = [
            pair
            for pair in zip(reading.targets, tolerances, strict=True)
            if pair[0].half_width > pair[1]
        ]
        reasons = [self._hopeless(*pair) for pair in unmet]
        if all(reasons) and (out_of_patience or set(reasons) == {Stop.ROUNDING}):
            return next(iter(reasons), None)
        give_up = out_of_patience and self.goal.n is None and self._heavy(reading)
        return Stop.HEAVY_TAIL if give_up else None

    def _hopeless(self, target: TargetReading, tolerance: float) -> Stop | None:
        if 0 < tolerance < target.rounding and not target.is_near_zero:
            return Stop.ROUNDING
        if self.goal.atol or self.goal.n is not None:
            return None
        if target.is_near_zero:
            return Stop.MEAN_NEAR_ZERO
        return (
            Stop.NO_EVENTS
            if target.events == 0 and self.run.evaluations >= 8 * self.patience
            else None
        )

    @staticmethod
    def _heavy(reading: Reading) -> bool:
        return any(reading.tail_index(index) for index in range(len(reading.targets)))
