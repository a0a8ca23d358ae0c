"""When a run sends scouts, and how many."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from varred_core.scheduling.race.rules import ROUNDING
from varred_core.scheduling.scouting.search import Search, unmoved
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage

_SHARE, _LARGEST_SHARE, _FEW, _MOST = 1 / 25, 1 / 10, 10, 48
"""Of the run, for all the scouts; but ten of them, if that is no more than the largest share."""

_TRUSTED_GAIN = 2.0  # up to this variance ratio, an interval is about as safe as a plain loop's
_OUTGROWN = 4  # times the rows, after which the scouts must go deeper


class Scouts:
    """Those of one main run."""

    def __init__(self, stage: Stage, need: float, *, wanted: bool, always: bool = False) -> None:
        """They go out only where the stage claims a gain, unless `always`."""
        self._always = always
        self._budget, self._reserved, self._rows_at_last_look = stage.evaluator.budget, 0, 0
        self._allowed = _allowance(stage, need) if wanted and _may_hide_events(stage.plan) else 0

    @contextmanager
    def kept_back(self) -> Iterator[None]:
        """Reserve their evaluations, until they look."""
        self._reserved = min(self._allowed, self._budget.left())
        self._budget.reserve += self._reserved
        try:
            yield
        finally:
            self._release()

    def look(self, stage: Stage, leads: list[int]) -> bool:
        """For a stage that is about to end. True if there is reason to reconsider that.

        A find counts only in the `leads`, the columns that stand for the targets.
        """
        if not self._allowed or stage.rows < max(_OUTGROWN * self._rows_at_last_look, 2):
            return False
        allowed = self._release() or min(self._allowed, self._budget.left())
        if not self._always:
            allowed = min(allowed, _allowance(stage, _OUTGROWN * stage.evaluations))
        if self._budget.left() <= 2 * allowed:  # the rest is too few for another round
            allowed = self._budget.left()
        self._rows_at_last_look, reading = stage.rows, Reading.of_stage(stage)
        if (
            _may_hide_events(stage.plan)
            and reading.fair_rows is not None
            and (self._always or _claims_much(reading))
        ):
            stage.sightings += tuple(Search(stage, reading, leads, allowed).sightings())
        return True

    def _release(self) -> int:
        released, self._reserved = self._reserved, 0
        self._budget.reserve -= released
        return released


def _allowance(stage: Stage, need: float) -> int:
    """The evaluations that the scouts of a run of `need` may take."""
    evaluator, per_row = stage.evaluator, unmoved(stage.plan.integrand).evaluations
    noticed = min(max(_SHARE * need / per_row, _FEW), _LARGEST_SHARE * need / per_row)
    count = min(max(noticed, evaluator.price.unnoticed / per_row), _MOST)
    return int(min(count * per_row, _LARGEST_SHARE * max(evaluator.budget.goal.n or np.inf, need)))


def _may_hide_events(plan: Plan) -> bool:
    """A tilt runs the model in its tails already, and some estimators test those themselves."""
    looks_itself = plan.estimator is not None and plan.estimator.tests_tails
    tilts = any(technique.tilts for technique in plan.techniques)
    has_tails = unmoved(plan.integrand).dimension > 0
    return has_tails and plan.uses_points and not (looks_itself or tilts)


def _claims_much(reading: Reading) -> bool:
    """Rows that differ only by rounding give the narrowest interval of all, under any plan."""
    values = reading.sample.unweighted(reading.sample.values)
    spreads = values.std(axis=0)
    is_level = (spreads > 0) & (spreads < ROUNDING * np.abs(values.mean(axis=0)))
    gains = spreads**2 / reading.rows > _TRUSTED_GAIN * reading.estimate.variance
    return bool((gains | is_level).any())
