"""A checkpoint: which call it belongs to, and the goals that the call has been given in turn."""

import math
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import UsageError
from varred_core.evaluation.checkpoints.journal import SavedJournal
from varred_core.evaluation.checkpoints.store import Store
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.goal import Goal

_ROUNDING = 1e-9  # another processor may round differently


class Checkpoint:
    """Checks that a stored call is the one being made, before anything is written."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise UsageError(f"checkpoint must be the path of a file, not {path!r}.")
        self._store = Store(Path(path))
        self._call: dict[str, Any] = {}
        self._journal: SavedJournal | None = None

    @property
    def path(self) -> Path:
        return self._store.path

    def stored_seed(self) -> int | None:
        stored = self._store.read("call")
        return int(stored["settings"]["seed"]) if stored else None

    def resume(self, settings: Mapping[str, str], goal: Goal, clock: Clock) -> list[Goal]:
        """The goals to reach in turn: the stored ones, and then this one if it is new."""
        stored, goals = self._store.read("call"), []
        if stored is not None:
            for name, setting in settings.items():
                if stored["settings"].get(name) != setting:
                    raise self._changed(name)
            clock.resume(**self._store.read("clock"))
            goals = [Goal(**fields) for fields in stored["goals"]]
            if goal != goals[-1]:
                self._require_onward(goals[-1], goal, stored["spent"])
        self._call = {**(stored or {}), "settings": settings, "goals": goals}
        if goal not in goals[-1:]:
            goals.append(goal)
            self._call["spent"] = None
        return goals

    def techniques(self, available: Collection[str]) -> Sequence[str]:
        """Those that the stored run had. One that was installed since must not change its race."""
        stored: Sequence[str] = self._call.setdefault("techniques", sorted(available))
        if missing := [name for name in stored if name not in available]:
            raise UsageError(
                f"The checkpoint {self.path} was made with the technique {missing[0]}. "
                "Install it, or pass it in again."
            )
        return stored

    def journal(self, first_rows: Sequence[Array] | None, clock: Clock) -> SavedJournal:
        """Begin to recall and to save. `first_rows` are the model's, if it can repeat them."""
        known = self._call.setdefault("first rows", first_rows)
        if (known is None) != (first_rows is None) or not all(
            map(_agree, known or (), first_rows or ())
        ):
            raise self._changed("model")
        self._journal = SavedJournal(self._store, {"clock": clock.state})
        self._journal.note("call", lambda: self._call)
        self._journal.save()
        return self._journal

    def finish(self, evaluations: int) -> None:
        """The last goal has been reached, with so many evaluations in all."""
        if self._journal is not None:
            self._journal.note("call", lambda: self._call | {"spent": evaluations})
            self._journal.save()

    @property
    def has_several_goals(self) -> bool:
        return len(self._call["goals"]) > 1

    def close(self) -> None:
        try:
            if self._journal is not None:
                self._journal.save_what_is_left()
        finally:
            self._store.close()

    def _require_onward(self, last: Goal, goal: Goal, spent: int | None) -> None:
        """A run that was cut short first goes on to its own goal, which must not overshoot."""
        limit = goal.n or math.inf
        if spent is not None:
            if limit < spent:
                raise UsageError(
                    f"The checkpoint {self.path} holds {spent:,} evaluations. Give a larger n."
                )
            return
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


def _agree(stored: Array, found: Array) -> bool:
    return stored.shape == found.shape and np.allclose(stored, found, rtol=_ROUNDING, atol=0)
