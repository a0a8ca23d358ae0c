"""Names for inputs, outputs and their elements."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ProblemError, suggest

UNNAMED = "value"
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


def labelled(base: str, labels: Sequence[Hashable]) -> list[Reference]:
    """The elements of an output with labels. Those of the unnamed output go by the label alone."""
    texts = [str(label) if base == UNNAMED else f"{base}[{label}]" for label in labels]
    if len(set(texts)) < len(texts):
        raise ProblemError(f"The output {base!r} repeats a label. Give each element its own.")
    return [Reference(text, base, (at,)) for at, text in enumerate(texts)]


def require_few_targets(count: int) -> None:
    limits.require_within(count, limits.OUTPUTS, "targets", "Name fewer with target=.")
