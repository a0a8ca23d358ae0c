"""A checkpoint: the call that it belongs to, its closed stages, and the one that is open."""

import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import UsageError
from varred_core.evaluation.budget import Budget
from varred_core.evaluation.checkpoints.build import build_of, differing
from varred_core.evaluation.checkpoints.journal import SavedJournal
from varred_core.evaluation.checkpoints.store import Store
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.goal import Goal
from varred_core.problems.constants import Constants

_ROUNDING = 1e-9  # another processor may round differently


@dataclass(frozen=True)
class ClosedStage:
    report: dict[str, Any] | None
    """As its JSON has it. The evaluations and the seconds are this stage's alone."""
    left_out: str | None = None
    """Why it has no report."""


SoFar = Callable[[], tuple[dict[str, Any], Sequence[str]]]
"""Gives the open stage's report, and the names of the rounds behind its estimate."""


class Checkpoint:
    """Checks that a stored call is the one being made, before anything is written."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise UsageError(f"checkpoint must be the path of a file, not {path!r}.")
        self.store = Store(Path(path))
        self.stages: list[ClosedStage] = []
        self.so_far: SoFar | None = None
        self._call: dict[str, Any] = {}
        self._journal: SavedJournal | None = None
        self.techniques: Sequence[str] = ()
        """Those that the open stage races."""
        self._build: dict[str, str] = {}
        self._is_replay = False
        self._reported = 0  # the evaluations in the stored report, which a replay must not undo

    @property
    def path(self) -> Path:
        return self.store.path

    @property
    def spent(self) -> int | None:
        """The evaluations of the open stage, if it has reached its last goal."""
        return self._call.get("spent")

    @property
    def goals(self) -> list[Goal]:
        """Those that the open stage was given in turn, which count the closed stages' work."""
        return [Goal(**fields) for fields in self._call["goals"]]

    @property
    def has_open_work(self) -> bool:
        return any(name.startswith(("run ", "rows ", "so far")) for name in self.store.names())

    @property
    def is_needed_for_a_replay(self) -> bool:
        return bool(self.stages) or len(self._call["goals"]) > 1

    def stored_seed(self) -> int | None:
        stored = self.store.read("call")
        return int(stored["settings"]["seed"]) if stored else None

    def require_same_call(self, settings: Mapping[str, str], constants: Constants) -> None:
        self._call, self._constants = self.store.read("call") or {"settings": settings}, constants
        if changed := differing(self._call["settings"], settings):
            raise self._changed(changed[0])
        if changed := differing(self._call.get("constants", {}), constants.at_first):
            raise self._changed(f"model, in which {changed[0]} differs")
        if "constants" in self._call:
            constants.keep_only(self._call["constants"])
        stages = json.loads(self.store.read("stages") or "[]")
        self.stages = [ClosedStage(**fields) for fields in stages]

    def require_same_model(
        self, first_rows: Sequence[Array] | None, *, is_excused: bool = False
    ) -> bool:
        """Whether its first results are the stored ones. If they show a change, it is refused."""
        known, self._call["first rows"] = self._call.get("first rows", first_rows), first_rows
        if known is None or first_rows is None:
            is_same, tells_nothing = known is first_rows, True
        else:
            pairs = list(zip(known, first_rows, strict=False))
            is_alike = len(known) == len(first_rows)
            is_same = is_alike and all(_agree(*pair) for pair in pairs)
            tells_nothing = is_alike and all(_may_be_rearranged(*pair) for pair in pairs)
        if is_same or is_excused or (tells_nothing and not self._is_replay):
            return is_same
        raise self._changed("model")

    def can_replay(self, techniques: Mapping[str, object], costs: Sequence[float | None]) -> bool:
        """Whether the open stage, if there is one, is of this build and these stated costs.

        A technique that was installed since does not count, for it is kept out of the race.
        """

        def build(names: Iterable[str]) -> dict[str, str]:
            return build_of(techniques[name] for name in names) | {"costs": repr(costs)}

        stored, names = self._call.get("build"), self._call.get("techniques", ())
        if stored and techniques.keys() >= {*names} and not differing(stored, build(names)):
            self._is_replay, self.techniques, self._build = True, names, stored | build(names)
        else:
            self.techniques, self._build = sorted(techniques), build(techniques)
        return self._is_replay or "goals" not in self._call

    def first_calls(self) -> tuple[int, Goal]:
        """What the stored first results were drawn under: the stages before them, and the goal."""
        return self._call.get("after", 0), Goal(
            **self._call.get("own goal", self._call["goals"][0])
        )

    def close_stage(self, stage: ClosedStage | None, goal: Goal) -> None:
        """Set the open stage's entries aside, with this in their place. It is one transaction."""
        if stage is not None:
            self.stages.append(stage)
        self._require_room(goal, 0)
        if stage is not None or self._call.get("build", True):
            self._call |= {"build": None, "constants": self._constants.steady()}
            stages = json.dumps([vars(each) for each in self.stages])
            self._call["closed"] = number = self._call.get("closed", 0) + 1
            self.store.write({"call": self._call, "stages": stages}, closing=number)

    def resume(self, goal: Goal, clock: Clock) -> list[Goal]:
        """The goals to reach in turn: the stored ones, and then this one if it is new."""
        goals = []
        if self._is_replay:
            clock.resume(**self.store.read("clock"))
            so_far, goals = self.store.read("so far"), self.goals
            self._reported = self.report_in(so_far)["evaluations"] if so_far else 0
            if goal != goals[-1]:
                self._require_onward(goals[-1], goal)
        else:
            self._call.pop("first rows", None)
        if goal not in goals[-1:]:
            goals.append(goal)
            self._call["spent"] = None
        self._call |= {"goals": [vars(each) for each in goals], "after": len(self.stages)}
        return goals

    def journal(self, first_rows: Sequence[Array] | None, budget: Budget) -> SavedJournal:
        """Begin to recall and to save. `first_rows` are the model's, if it can repeat them."""
        self.require_same_model(first_rows)
        self._call |= {"build": self._build, "techniques": self.techniques, "own goal": budget.goal}

        def always() -> dict[str, object]:
            call = self._call | {"constants": self._constants.steady()}
            entries: dict[str, object] = {"call": call, "clock": budget.clock.state()}
            if self.so_far is not None and budget.spent >= self._reported:
                report, rounds = self.so_far()
                entries["so far"] = {"report": json.dumps(report), "rounds": rounds}
            return entries

        self._journal = SavedJournal(self.store, always)
        self._journal.save()
        return self._journal

    @staticmethod
    def report_in(so_far: Mapping[str, Any]) -> dict[str, Any]:
        return dict(json.loads(so_far["report"]))

    def finish(self, evaluations: int) -> None:
        """The last goal has been reached, with so many evaluations in the open stage."""
        if self._journal is not None:
            self._call["spent"] = evaluations
            self._journal.save()

    def close(self) -> None:
        try:
            if self._journal is not None:
                self._journal.save_what_is_left()
        finally:
            self.store.close()

    def _require_room(self, goal: Goal, in_open_stage: int) -> None:
        closed = (stage.report["evaluations"] for stage in self.stages if stage.report)
        if (goal.n or math.inf) < (spent := in_open_stage + sum(closed)):
            raise UsageError(
                f"The checkpoint {self.path} holds {spent:,} evaluations. Give a larger n."
            )

    def _require_onward(self, last: Goal, goal: Goal) -> None:
        """A run that was cut short first goes on to its own goal, which must not overshoot."""
        if self.spent is not None:
            self._require_room(goal, self.spent)
            return
        limit = goal.n or math.inf
        larger = limit >= (last.n or math.inf) and (goal.seconds or math.inf) >= (
            last.seconds or math.inf
        )
        tighter = (goal.rtol or 0) <= (last.rtol or 0) and (goal.atol or 0) <= (last.atol or 0)
        if not (larger and tighter):
            given = ", ".join(
                f"{key}={value}"
                for key, value in vars(last).items()
                if value and key != "confidence"
            )
            raise UsageError(
                f"The checkpoint {self.path} is of an unfinished run with {given}. Continue it "
                "with those limits or wider ones, or name another file."
            )

    def _changed(self, what: str) -> UsageError:
        return UsageError(
            f"The checkpoint {self.path} was made with another {what}, and was left as it is. "
            "Undo the change, or name another file."
        )


def _may_be_rearranged(stored: Array, found: Array) -> bool:
    """Another build may make another number of first calls, or order the targets otherwise."""
    if len(stored) != len(found):
        return True
    return stored.ndim == found.ndim == 2 and _agree(np.sort(stored), np.sort(found))


def _agree(stored: Array, found: Array) -> bool:
    """In the rows that both have."""
    stored, found = stored[: len(found)], found[: len(stored)]
    return stored.shape == found.shape and np.allclose(stored, found, rtol=_ROUNDING, atol=0)
