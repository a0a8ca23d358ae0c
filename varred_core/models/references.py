"""Names for inputs, outputs and their elements."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ProblemError, suggest
from varred_core.models.labels import Cell, Labels

UNNAMED = "value"
_BLANK = "\0"
_ELEMENT = re.compile(r"(.+?)((?:\[\s*-?\d+\s*(?:,\s*-?\d+\s*)*\])+)")


@dataclass(frozen=True)
class Reference:
    """An input or an output by name, or an element of one, as in "t[0]"."""

    text: str
    base: str
    index: tuple[int, ...] = ()

    @classmethod
    def resolve(cls, text: str, known: Sequence[str]) -> "Reference":
        if text in known:
            return cls(text, text)
        element = _ELEMENT.fullmatch(text)
        base = element[1] if element else text
        if element is None or base not in known:
            raise ProblemError(f"The model has no input or output {base!r}. {suggest(base, known)}")
        return cls(text, base, tuple(map(int, re.findall(r"-?\d+", element[2]))))

    def is_part_of(self, name: str) -> bool:
        """Whether the name is that of its output, or gives its outer labels or indices."""
        opening = f"{name[:-1]}, " if name.endswith("]") else f"{name}["
        return name == self.base or self.text.startswith(opening)

    def pick(self, rows: Array) -> Array:
        try:
            every_row: Any = slice(None)
            return np.asarray(rows[every_row, *self.index])
        except IndexError:
            message = f"There is no {self.text}: {self.base} has shape {rows.shape[1:]}."
            raise ProblemError(message) from None

    def elements(self, shape: tuple[int, ...]) -> list["Reference"]:
        """A reference to each number that this one names, where a row of its base has `shape`."""
        rest = self.pick(np.empty((0, *shape))).shape[1:]
        if (count := math.prod(rest)) == 1:
            return [self]
        if not count:
            raise ProblemError(f"The output {self.text!r} is empty. Return at least one number.")
        require_few_targets(count)
        indices = [(*self.index, *index) for index in np.ndindex(rest)]
        return [Reference(f"{self.base}{list(index)}", self.base, index) for index in indices]


def labelled(base: str, labels: Labels) -> list[Reference]:
    """The elements of an output with labels. The unnamed output goes by its outermost labels."""
    is_bare = base == UNNAMED and not labels.are_positions
    paths = (cell if is_bare else (base, *cell) for cell in labels.cells)
    texts = (f"{name}[{', '.join(rest)}]" if rest else name for name, *rest in paths)
    return [Reference(text, base, (at,)) for at, text in enumerate(texts)]


def cell_named(text: str, base: str, labels: Labels) -> Cell | None:
    """The key of a count that this name would stand for, whether or not it has been seen."""
    for at in labels.counts:
        (blank,) = labelled(base, replace(labels, cells=((*at, _BLANK),)))
        before, after = blank.text.split(_BLANK)
        if text != base and text.startswith(before) and text.endswith(after):
            return *at, text.removeprefix(before).removesuffix(after)
    return None


def require_few_targets(count: int) -> None:
    limits.require_within(count, limits.OUTPUTS, "targets", "Name fewer with target=.")
