"""The independent groups of coordinates, each of which gets its indices."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from varred_core.arrays import Array
from varred_core.laws.law import Law
from varred_core.models.integrand import Segment
from varred_core.probing.facts import Facts

_MOST_ELEMENTS = 64
"""Of one input. Each costs as many runs as a whole input does, so a longer one stays whole."""


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    columns: Array
    family: str
    draws: float
    where: str = ""
    """The `file:line` of a simulation's call."""


def groups_of(facts: Facts, *, by_element: bool) -> list[Group]:
    """An index needs independence, so inputs that are correlated make one group."""
    segments, probed = facts.integrand.segments, [system.probed for system in facts.systems]
    laws = {part.name: part.law for each in probed[::-1] for part in each.model.segments}
    pairs = [pair for each in probed for pair in each.problem.correlation or ()]
    tied = [{name.partition("[")[0] for name in pair} for pair in pairs]
    links = [[any({a.name, b.name} == pair for pair in tied) for a in segments] for b in segments]
    labels = connected_components(np.array(links))[1] if tied else np.arange(len(segments))
    groups = []
    for label in dict.fromkeys(labels):
        first, *others = members = [segments[at] for at in np.flatnonzero(labels == label)]
        law = laws.get(first.name)
        if others or any(first.name in pair for pair in tied):
            columns = np.concatenate([_columns(member) for member in members])
            name = ", ".join(member.name for member in members)
            groups.append(Group(name, columns, "correlated", len(columns)))
        else:
            groups += (by_element and law and _elements(first, law)) or [_whole(first, law)]
    return groups


def _whole(segment: Segment, law: Law | None) -> Group:
    family = segment.family or getattr(law, "family", "joint")
    draws = segment.width if segment.draws is None else segment.draws
    return Group(segment.where or segment.name, _columns(segment), family, draws, segment.where)


def _elements(segment: Segment, law: Law) -> list[Group]:
    """None, unless each element has a coordinate of its own."""
    if not 1 < law.size == segment.width <= _MOST_ELEMENTS:
        return []
    axes = [law.axes(at) for at in range(law.size)]
    if any(len(own) != 1 for own in axes):
        return []
    family = _whole(segment, law).family
    return [
        Group(f"{segment.name}{list(index)}", segment.start + np.array(own), family, 1)
        for index, own in zip(np.ndindex(law.shape), axes, strict=True)
    ]


def _columns(segment: Segment) -> Array:
    return segment.start + np.arange(segment.width)
