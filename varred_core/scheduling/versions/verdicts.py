"""What each version earned, or why it was dropped."""

from collections.abc import Callable, Sequence

import numpy as np

from varred_core.scheduling.versions.accounts import Ledger
from varred_core.scheduling.versions.lineup import Rung
from varred_core.scheduling.versions.pilot import JointPilot
from varred_core.scheduling.versions.story import Part, Story
from varred_core.scheduling.versions.telescope import Places
from varred_core.scheduling.versions.term_run import TermRun

TOO_RARE = "the event is too rare for versions to help; the full model can be steered toward it"
TOO_FEW = "the budget is too small to show how the versions differ at a threshold"
BLOWS_UP = "it blows up in some rows, to values far beyond any that the full model gave"
REFUTED = "its `sample` proved to have another law than the model's output"
IN_BATCHES = "the model's rows depend on the others of their batch"

_BETTER_ALONE = "once each had its fit, the full model alone was forecast to do better"
_BETTER_WITHOUT = "once each had its fit, the dearer versions were forecast to do better without it"
_AGREES = (
    "but for a shift or a stretch, it equals {} in most of the pilot's rows. Such versions "
    "tend to part seldom and far, and allowing for that leaves no gain"
)


class Verdicts:
    """They are kept by the versions' numbers. The first reason to drop a version stands."""

    def __init__(self, rungs: Sequence[Rung], ledger: Ledger) -> None:
        self._rungs, self._ledger = rungs, ledger
        self._dropped = {rung.number: rung.dropped for rung in rungs if rung.dropped}
        self._gains: dict[int, float] = {}
        self._pilot: JointPilot | None = None

    def judge(self, pilot: JointPilot, chain: Places, error: Callable[[Places], float]) -> None:
        """By the pilot, which chose `chain`. `error` forecasts any chain's squared error."""
        self._pilot = pilot
        for at, rung in enumerate(pilot.rungs[1:], 1):
            if at in chain:
                self._gains[rung.number] = error(tuple(p for p in chain if p != at)) / error(chain)
            else:
                self.drop(rung.number, _why_passed_over(pilot, at))

    def drop(self, number: int, reason: str) -> None:
        self._dropped.setdefault(number, reason)

    def drop_all(self, reason: str) -> None:
        for rung in self._rungs[1:]:
            self.drop(rung.number, reason)
        self._gains = {}

    def story(self, runs: Sequence[TermRun] = ()) -> Story:
        """`runs` are of the terms that are still in the sum."""
        ledger, pilot = self._ledger, self._pilot
        terms = {run.versions[0]: run for run in runs}
        piloted = [rung.number for rung in pilot.rungs] if pilot else []
        cut = {
            number: _why_cut(pilot, piloted.index(number), runs)
            for number in self._gains.keys() - terms.keys()
            if pilot and runs
        }
        parts = [
            Part(
                rung.name,
                ledger.costs[number := rung.number],
                ledger.runs.get(number, 0),
                pilot.correlation(piloted.index(number)) if pilot and number in piloted else None,
                terms[number].stage.plan.names if number in terms else None,
                None if number in cut else self._gains.get(number),
                self._dropped.get(number, cut.get(number)),
                terms[number].failed if number in terms else None,
            )
            for rung in self._rungs
        ]
        outputs = pilot.outputs[:, :, 0] if pilot else None
        costs = np.array([ledger.costs[number] for number in piloted])
        return Story(parts, outputs, costs, any(rung.is_timed for rung in self._rungs))


def _why_passed_over(pilot: JointPilot, at: int) -> str:
    if reasons := pilot.failures(at):
        first = reasons[0].splitlines()[0]
        return f"it failed in {len(reasons)} of the pilot's {len(pilot.batch)} runs: {first}"
    if not pilot.follows(at):
        return "it hardly moves with the full model, even on shared draws"
    return "it would not repay its cost"


def _why_cut(pilot: JointPilot, at: int, runs: Sequence[TermRun]) -> str:
    """Of a version that the pilot chose, and the terms' own rows did not bear out."""
    last = runs[-1].places[0]
    if pilot.mostly_agree(last, at):
        return _AGREES.format(pilot.rungs[last].name)
    return _BETTER_WITHOUT if len(runs) > 1 else _BETTER_ALONE
