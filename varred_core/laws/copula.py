"""Rank correlations between inputs of any law, through a Gaussian copula.

The normal scores of the correlated elements are A z, where A A' = 2 sin(pi rho / 6) and z are the
independent scores of their own coordinates. Each input then inverts its scores as it would alone.
A is triangular, so the first member is a function of its own coordinate only. Kruskal (1958).
"""

import itertools
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import NotApplicable, ProblemError, suggest
from varred_core.laws.joint_normal import principal_root, triangular_root
from varred_core.laws.law import IndependentLaw, Law, NormalScores

_ELEMENT = re.compile(r"(.+)\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")
_EXAMPLE = 'correlation={("a", "b"): 0.6, ("t[0]", "t[1]"): -0.3}'
_MOST_MEMBERS = 2_000  # factoring their matrix takes seconds
_ROUNDING = 1e-9
_MOST_NAMED = 12


class InputElement(NamedTuple):
    """One element of an input, by its flat position."""

    name: str
    element: int


@dataclass(frozen=True)
class Copula:
    members: tuple[InputElement, ...]
    matrix: Array
    """The correlations of the members' normal scores."""

    @classmethod
    def of(cls, correlation: Any, laws: Mapping[str, Law]) -> "Copula":
        """The copula with these Spearman correlations, and none between other pairs."""
        ranks, labels = _checked_pairs(correlation, laws)
        names = list(laws)
        members = sorted(set().union(*ranks), key=lambda m: (names.index(m.name), m.element))
        limits.require_within(
            len(members), _MOST_MEMBERS, "correlated values", "Use a multivariate_normal."
        )
        _require_one_of_each_joint_law(members, laws)
        places, matrix = {member: at for at, member in enumerate(members)}, np.eye(len(members))
        for pair, rank in ranks.items():
            row, column = (places[member] for member in pair)
            matrix[row, column] = matrix[column, row] = 2 * np.sin(np.pi * rank / 6)
        if _is_impossible(matrix):
            raise ProblemError(_conflict([members[at] for at in _at_fault(matrix)], ranks, labels))
        return cls(tuple(members), matrix)

    def led_by(self, leading: Sequence[InputElement]) -> "Copula":
        """The same copula, in which those of these that are members come first."""
        places = {member: at for at, member in enumerate(self.members)}
        members = tuple(dict.fromkeys(m for m in (*leading, *self.members) if m in places))
        order = [places[member] for member in members]
        return replace(self, members=members, matrix=self.matrix[np.ix_(order, order)])

    @cached_property
    def root(self) -> Array:
        root = triangular_root(principal_root(self.matrix), range(len(self.members)))
        # Exact zeros show which coordinates a member does not depend on.
        return np.where(np.abs(root) < _ROUNDING, 0.0, root)


class Coupled(NormalScores):
    """What a technique sees of a correlated input: its marginals, but no map of its own."""

    def __init__(self, name: str, alone: Law) -> None:
        self.name, self.alone = name, alone
        self.shape, self.discrete, self.cost = alone.shape, alone.discrete, alone.cost
        self.family = getattr(alone, "family", "")

    @property
    def dimension(self) -> int:
        return self.alone.dimension

    @property
    def mean(self) -> Array:
        return self.alone.mean

    def element(self, index: int) -> IndependentLaw:
        return self.alone.element(index)

    def axes(self, index: int) -> tuple[int, ...]:
        return self.alone.axes(index)

    def place(self, draws: Array) -> Array:
        self._refuse()

    def log_density(self, values: Array) -> Array:
        self._refuse()

    def normal_scores(self, values: Array) -> Array:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise NotApplicable(f"the input {self.name!r} is correlated, so it is not drawn by itself")


def _checked_pairs(
    correlation: Any, laws: Mapping[str, Law]
) -> tuple[dict[frozenset[InputElement], float], dict[InputElement, str]]:
    """The pairs that have an effect, and how the user wrote each member."""
    if not isinstance(correlation, Mapping):
        raise ProblemError(f"correlation maps pairs of inputs to numbers: {_EXAMPLE}.")
    ranks: dict[frozenset[InputElement], float] = {}
    members: dict[str, InputElement] = {}
    for pair, rank in correlation.items():
        if not (
            isinstance(pair, tuple) and len(pair) == 2 and all(isinstance(x, str) for x in pair)
        ):
            raise ProblemError(f"correlation has the key {pair!r}. Name two inputs: {_EXAMPLE}.")
        if not (isinstance(rank, numbers.Real) and abs(float(rank)) <= 1 + _ROUNDING):
            raise ProblemError(f"The correlation of {pair} must be from -1 to 1, not {rank!r}.")
        members |= {text: _member(text, laws) for text in pair if text not in members}
        key = frozenset(members[text] for text in pair)
        earlier = ranks.setdefault(key, float(rank) if len(key) == 2 else 1.0)
        if abs(earlier - float(rank)) > _ROUNDING:
            raise ProblemError(f"The correlation of {pair} cannot be {rank}: it is {earlier} too.")
    effective = {
        key: rank
        for key, rank in ranks.items()
        if rank and len(key) == 2 and all(laws[member.name].dimension for member in key)
    }
    return effective, {member: text for text, member in members.items()}


def _member(text: str, laws: Mapping[str, Law]) -> InputElement:
    element = None if text in laws else _ELEMENT.fullmatch(text)
    name = element[1] if element else text
    if name not in laws:
        raise ProblemError(f"correlation names {name!r}, which is no input. {suggest(name, laws)}")
    law = laws[name]
    index = tuple(map(int, element[2].split(","))) if element else ()
    try:
        return InputElement(name, np.arange(law.size).reshape(law.shape)[index].item())
    except (IndexError, ValueError):
        example = f"{name}{[0] * len(law.shape) or ''}"
        raise ProblemError(
            f"correlation names {text}, but {name} has shape {law.shape}. "
            f"Name one number, as in {example!r}."
        ) from None


def _require_one_of_each_joint_law(
    members: Sequence[InputElement], laws: Mapping[str, Law]
) -> None:
    """A member needs a coordinate to itself, along which it increases."""
    for name, group in itertools.groupby(members, lambda member: member.name):
        elements, law = [member.element for member in group], laws[name]
        if not law.follows_points:
            raise ProblemError(
                f"The input {name!r} cannot be correlated: its law has no usable quantile "
                "function. Declare stats.rv_histogram(np.histogram(draws)) of many of its draws."
            )
        if not law.independent and (elements[1:] or law.led_by(elements).axes(elements[0])[1:]):
            raise ProblemError(
                f"The elements of {name!r} have a joint law already, which correlation cannot "
                "change. Declare their marginals as inputs, and give all their correlations."
            )


def _is_impossible(matrix: Array) -> bool:
    return bool(len(matrix) and np.linalg.eigvalsh(matrix)[0] < -_ROUNDING)


def _at_fault(matrix: Array) -> list[int]:
    """A few members whose correlations are impossible even without the others."""
    suspects = np.argsort(-np.abs(np.linalg.eigh(matrix)[1][:, 0]), kind="stable").tolist()
    count = 4
    while not _is_impossible(matrix[np.ix_(suspects[:count], suspects[:count])]):
        count *= 2
    guilty: list[int] = suspects[:count]
    for suspect in guilty[::-1][: 8 * _MOST_NAMED]:
        others = [at for at in guilty if at != suspect]
        if _is_impossible(matrix[np.ix_(others, others)]):
            guilty = others
    return sorted(guilty)


def _conflict(
    members: Sequence[InputElement],
    ranks: Mapping[frozenset[InputElement], float],
    labels: Mapping[InputElement, str],
) -> str:
    given, absent = [], []
    for first, second in itertools.combinations(members, 2):
        pair = f"({labels[first]!r}, {labels[second]!r})"
        if (rank := ranks.get(frozenset((first, second)))) is None:
            absent.append(pair)
        else:
            given.append(f"{pair}: {rank:g}")

    def listed(pairs: list[str]) -> str:
        return ", ".join(pairs[:_MOST_NAMED]) + (", ..." if len(pairs) > _MOST_NAMED else "")

    remedy = f", or give one for {listed(absent)}, which counts as 0" if absent else ""
    return (
        f"No Gaussian copula has these correlations together: {listed(given)}. "
        f"Weaken some of them{remedy}."
    )
