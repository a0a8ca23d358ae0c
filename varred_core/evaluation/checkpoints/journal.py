"""The results of a call's work, by name.

The advisor is deterministic, given its seed and what the clock decided. So one build continues a
call by making it again from the start, with each result that the journal holds in place of work.
"""

import hashlib
import time
from collections.abc import Callable
from typing import Any

from varred_core.evaluation.checkpoints.store import Store
from varred_core.laws.points import Points

_SAVE_SECONDS = 0.5
_SAVING_SHARE = 0.04  # the most of a run's time that goes on saves


class Journal:
    """Remembers nothing: that of a call with no checkpoint."""

    def recall(self, name: str) -> Any:
        return None

    def name_of_rows(self, where: Points | int, seed: tuple[int, ...]) -> str:
        return ""

    def note(self, name: str, value: Callable[[], object]) -> None:
        """`value` is called when the entry is saved, so one that changes fast costs little."""

    def save_if_due(self) -> None:
        pass


class SavedJournal(Journal):
    def __init__(self, store: Store, always: Callable[[], dict[str, object]]) -> None:
        """`always` gives the entries to renew with every save."""
        self._store, self._always = store, always
        self._unsaved: dict[str, Callable[[], object]] = {}
        self._due = 0.0

    def recall(self, name: str) -> Any:
        return self._store.read(name)

    def name_of_rows(self, where: Points | int, seed: tuple[int, ...]) -> str:
        """A digest of their points, or of their number if they are independent, and their seed."""
        digest = hashlib.blake2b(repr(seed).encode(), digest_size=16)
        if isinstance(where, Points):
            digest.update((where.normals if where.given_as_normals else where.uniforms).tobytes())
        else:
            digest.update(str(where).encode())
        return f"rows {digest.hexdigest()}"

    def note(self, name: str, value: Callable[[], object]) -> None:
        self._unsaved[name] = value

    def save_if_due(self) -> None:
        if self._unsaved and time.perf_counter() > self._due:
            self.save()

    def save_what_is_left(self) -> None:
        if self._unsaved:
            self.save()

    def save(self) -> None:
        started, entries, self._unsaved = time.perf_counter(), self._unsaved, {}
        self._store.write({name: value() for name, value in entries.items()} | self._always())
        ended = time.perf_counter()
        self._due = ended + max(_SAVE_SECONDS, (ended - started) / _SAVING_SHARE)
