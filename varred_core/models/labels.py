"""Read outputs that carry labels: Series, frames, named tuples, dicts and counts, however nested.

Each number in such an output is a *cell*, known by the labels that lead to it and never by its
position, since that may change from one replication or system to the next.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from varred_core.errors import ProblemError
from varred_core.models.conversion import as_numbers

Cell = tuple[str, ...]

NO_KEY = "(none)"
"""Stands in for the keys of counts that have been empty so far."""

_COUNTED = "count", "proportion"  # the names that pandas gives the result of `value_counts`
_SHOWN = 20


@dataclass(frozen=True)
class Labels:
    """The cells of one output, in the order of its columns."""

    cells: tuple[Cell, ...]
    counts: frozenset[Cell]
    """The labels that lead to counts. There any key may come, and an absent one is 0."""
    are_positions: bool
    """Whether the outermost labels are 0, 1, 2 and so on, which make no names."""
    unlisted: set[Cell] = field(default_factory=set, compare=False)
    """The keys of counts that have turned up in this process, and that have no column."""

    @classmethod
    def of(cls, output: Any, role: str) -> "Labels | None":
        """None for an output without labels, or that is one number whatever its label."""
        is_batch = not isinstance(output, list)
        first = output if is_batch else next(iter(output), None)
        if not _has_labels(first, is_batch=is_batch):
            return None
        counts: set[Cell] = set()
        cells = list(_cells(first, role, counts, is_batch=is_batch))
        if len(cells) < 2 and not counts and _is_series(first):
            return None
        cells += ((*at, NO_KEY) for at in sorted(counts - {cell[:-1] for cell in cells}))
        if are_positions := () not in counts and _is_numbered(cells):
            cells.sort(key=lambda cell: int(cell[0]))
        return cls(tuple(cells), frozenset(counts), are_positions)

    def with_keys(self, more: Iterable[Cell]) -> "Labels":
        """With columns for more keys of its counts. They have no order, and so are sorted."""
        keys = sorted({*self.cells, *more}, key=lambda cell: _natural_order(cell[-1]))
        cells: list[Cell] = []
        for at, group in itertools.groupby(self.cells, lambda cell: cell[:-1]):
            counted = (key for key in keys if key[:-1] == at and key[-1] != NO_KEY)
            cells += (list(counted) if at in self.counts else []) or group
        return Labels(tuple(cells), self.counts, self.are_positions)

    def columns(self, output: Any, role: str) -> Any:
        """The output with a column for each cell."""
        if isinstance(output, list):
            return [self._picked(_cells(row, role, set(), is_batch=False), role) for row in output]
        return tuple(self._picked(_cells(output, role, set(), is_batch=True), role))

    def _picked(self, found: dict[Cell, Any], role: str) -> list[Any]:
        if strays := found.keys() ^ self.cells:
            if any(cell[:-1] not in self.counts for cell in strays):
                shown = ", ".join(" ".join(cell) for cell in self.cells[:_SHOWN])
                raise ProblemError(
                    f"{role} changed its labels. Return the same every time: {shown}. If they mean "
                    "nothing, return an array; if an absent one means 0, return a Counter."
                )
            self.unlisted.update(strays & found.keys())
        return [found.get(cell, 0) for cell in self.cells]


def holds_counts(result: Any) -> bool:
    if _is_series(result):
        return result.name in _COUNTED
    return isinstance(result, Counter)


def _cells(part: Any, role: str, counts: set[Cell], *, is_batch: bool) -> dict[Cell, Any]:
    """Its numbers, or in a batch its columns. `counts` gets the labels that lead to counts."""

    def walk(part: Any, at: Cell) -> Iterator[tuple[Cell, Any]]:
        if type(part) in (float, int):
            yield at, part
        elif _has_labels(part, is_batch=is_batch):
            if is_counted := holds_counts(part):
                counts.add(at)
            for label, item in _items(part, is_batch=is_batch):
                # 1 and 1.0 are one key, whichever came first.
                is_whole = is_counted and isinstance(label, float) and label.is_integer()
                yield from walk(item, (*at, str(int(label) if is_whole else label)))
        else:
            array = as_numbers(part, role) if is_batch else as_numbers([part], role)
            for index in np.ndindex(array.shape[1:]):
                column = array[..., *index]
                yield (*at, *map(str, index)), column if is_batch else column[0]

    found = dict(cells := list(walk(part, ())))
    if len(found) < len(cells):
        raise ProblemError(f"{role} repeats a label. Give each element its own.")
    return found


def _has_labels(part: Any, *, is_batch: bool) -> bool:
    """In a batch, the index of a Series runs over the replications."""
    if isinstance(part, Mapping) or hasattr(part, "columns") or hasattr(part, "_fields"):
        return True
    if isinstance(part, list | tuple):
        return any(_has_labels(item, is_batch=is_batch) for item in part)
    return _is_series(part) and not is_batch


def _items(part: Any, *, is_batch: bool) -> Iterable[tuple[Any, Any]]:
    if isinstance(part, list | tuple):
        return zip(getattr(part, "_fields", range(len(part))), part, strict=True)
    is_matrix = hasattr(part, "columns") and _is_numbered([(str(name),) for name in part.columns])
    items: Iterable[tuple[Any, Any]] = (part.T if is_matrix and not is_batch else part).items()
    return items


def _natural_order(label: str) -> tuple[float, str]:
    return int(label) if label.removeprefix("-").isdecimal() else math.inf, label


def _is_series(part: Any) -> bool:
    return hasattr(part, "iloc") and part.ndim == 1


def _is_numbered(cells: Iterable[Cell]) -> bool:
    outermost = {cell[0] for cell in cells}
    return outermost == set(map(str, range(len(outermost))))
