"""What a campaign has asked and has been told, in a checkpoint's file."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.seeds import nth_seed
from varred_core.errors import UsageError
from varred_core.evaluation.checkpoints.store import InUse, Store
from varred_core.problems.forms import SEED_BITS

Result = dict[str, Any] | None
"""A run's outputs by name; None if it failed."""

MOST_RUNS = 99_999
_MARKS = range(1000, 10_000)  # with a run's place, nine digits: they fit 32 bits, and a spreadsheet
_PATIENCE, _POLL = 600.0, 0.02  # seconds to wait for another `tell`, and between tries
_KIND = {"strategy or plan": "campaign"}


@dataclass
class Ledger:
    """Runs are known by their place among the points."""

    seed: int
    inputs: str
    """Their fingerprint."""
    rounds: int
    limits: list[int]
    """Each `n` that it was given, in turn."""
    round_ends: list[int]
    uniforms: Array
    """(runs, dimension): the point of every run, asked or still to be."""
    results: dict[int, Result] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.uniforms)

    @property
    def numbers(self) -> range:
        """What the user knows the runs by. Their first digits tell campaigns apart."""
        first = _MARKS[self._mark % len(_MARKS)] * (MOST_RUNS + 1) + 1
        return range(first, first + len(self))

    def seeds(self) -> Array:
        start = self._mark
        return np.array([nth_seed(start + place, SEED_BITS[0]) for place in range(len(self))])

    @property
    def _mark(self) -> int:
        text = f"{self.seed} {self.inputs} {self.limits[0]}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())

    def entries(self) -> dict[str, object]:
        """Under "call", `advise` finds that the file is not its own."""
        plan = {name: value for name, value in vars(self).items() if name != "results"}
        call = {"settings": _KIND | {"seed": str(self.seed)}}
        return {"call": call, "campaign": plan, "told": json.dumps(list(self.results.items()))}

    @classmethod
    def read(cls, store: Store) -> "Ledger | None":
        plan: Mapping[str, Any] | None = store.read("campaign")
        if plan is None:
            if store.format:
                raise UsageError(
                    f"The checkpoint {store.path} is not a campaign's, and was left as it is. "
                    "Name another file."
                )
            return None
        lists = {name: list(plan[name]) for name in ("limits", "round_ends")}
        return cls(**{**plan, **lists}, results=dict(json.loads(store.read("told"))))


@contextmanager
def in_turn(path: Path) -> Iterator[Store]:
    """The file, once no other process has it."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            store = Store(path)
            break
        except InUse:
            if time.monotonic() > deadline:
                raise
            time.sleep(_POLL)
    with closing(store):
        yield store
