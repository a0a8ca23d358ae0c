"""The reading of a telescoping sum: its terms are independent, so their margins add in squares."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.estimands.estimand import margins
from varred_core.scheduling.stages.reading import Reading
from varred_core.statistics import tails
from varred_core.statistics.target import TargetReading


@dataclass(frozen=True)
class SumOfTerms(Reading):
    """Its rows and their sample are the dearest term's, and its columns the whole sum's."""

    terms: tuple[Reading, ...] = ()
    parts: tuple[list[TargetReading], ...] = ()
    """Each term's columns."""

    @classmethod
    def of_terms(cls, terms: list[Reading], parts: list[list[TargetReading]]) -> "SumOfTerms":
        top, own = terms[0], terms[0].sample.terms
        values = np.array([[(column.value, column.stderr**2) for column in part] for part in parts])
        value, variance = values.sum(axis=0).T
        return cls(
            replace(top.estimate, value=value, variance=variance),
            top.rows,
            replace(top.sample, terms=None if own is None else own[:, :1]),
            top.extremes,
            top.confidence,
            sightings=top.sightings,
            terms=tuple(terms),
            parts=tuple(parts),
        )

    @cached_property
    def columns(self) -> list[TargetReading]:
        return [_summed(parts) for parts in zip(*self.parts, strict=True)]

    @property
    def weightiest(self) -> Reading:
        """The term that makes most of the first column's interval."""
        return self.terms[int(np.argmax([part[0].half_width for part in self.parts]))]

    def tail_index(self, target: int, margin: float = tails.CONVINCING) -> float | None:
        """The last term's, which is nearly the model. A difference has spikes, and yet is small."""
        return self.terms[-1].of(self.estimands).tail_index(target, margin)


def _summed(parts: tuple[TargetReading, ...]) -> TargetReading:
    value = math.fsum(part.value for part in parts)
    below, above = (math.hypot(*side) for side in zip(*map(margins, parts), strict=True))
    return replace(
        parts[-1],
        value=value,
        stderr=math.hypot(*(part.stderr for part in parts)),
        interval=(value - below, value + above),
        rounding=sum(part.rounding for part in parts),
    )
