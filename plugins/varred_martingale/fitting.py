"""Choose the features that explain a batch's targets, and fit their slopes."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from varred_core import Array, RidgePrior, fit_ridge
from varred_martingale.draws import Draws, Feature
from varred_martingale.jumps import Band, bands
from varred_martingale.powers import Powers
from varred_martingale.sources import SEQUENCE, TabledSource
from varred_martingale.stand_ins import stand_ins
from varred_martingale.sums import Products, Sums, Tails, Total

_EVIDENCE = 2.0
"""Standard deviations that admit a feature to the fit, which may still shrink it to nothing."""
_MOST_COLUMNS = 250
"""The time to fit grows as the cube of this."""
_LEADING_SOURCES = 5
"""Only these get stand-ins and products, whose number grows as the square of this."""
_SEARCHED_TARGETS = 8
"""For jumps: the last ones, since the systems' own targets come after their differences."""
_FURTHER_FITS = 4
"""For the targets after the first. Any more share them, and so are all shrunk alike."""
_LEAST_VARYING_ROWS = 8
"""A target that is constant on all but fewer rows than this has nothing to fit."""


def fit_slopes(
    draws: Draws, sources: Sequence[TabledSource], totals: Sequence[Total]
) -> dict[Feature, Array]:
    """The (k, t) slopes of each feature that was chosen.

    Only the first target gets a search for stand-ins. The rest choose among its features and sums.
    """
    targets = draws.batch.weigh(draws.batch.values)
    varying = (targets != np.median(targets, axis=0)).sum(axis=0) >= _LEAST_VARYING_ROWS
    sequences = [source for source in sources if source.length >= SEQUENCE][:_LEADING_SOURCES]
    jumping = bands(draws, targets[:, np.flatnonzero(varying)[-_SEARCHED_TARGETS:]], sequences)
    additive: list[Feature] = [*totals, *map(Sums, sources), *map(Tails, sources), *jumping]
    slopes: dict[Feature, Array] = {}
    first, rest = np.split(np.flatnonzero(varying), [1])
    for group in filter(len, [first, *np.array_split(rest, _FURTHER_FITS)]):
        centred = targets[:, group] - targets[:, group].mean(axis=0)
        units = np.abs(centred).max(axis=0)
        empty = _Selection(draws, centred / units, residuals=centred / units)
        features = [*slopes, *additive]
        chosen = empty.extended(features)
        if not slopes:
            features += _curved(chosen, sources)
            chosen = chosen.including(_stand_ins(chosen, sources)).extended(features)
        for feature, fitted in chosen.extended(features).slopes.items():
            slopes.setdefault(feature, np.zeros((len(fitted), len(varying))))
            slopes[feature][:, group] = fitted * units
    return slopes


@dataclass(frozen=True)
class _Selection:
    """A ridge fit of (n, t) centred targets to some features."""

    draws: Draws
    targets: Array
    residuals: Array
    slopes: dict[Feature, Array] = field(default_factory=dict)

    def extended(self, candidates: Iterable[Feature]) -> "_Selection":
        """With the candidates for which the residuals hold evidence, the strongest first."""
        columns = {c: self.draws.columns(c) for c in candidates if c not in self.slopes}
        scores = {feature: _evidence(columns[feature], self.residuals) for feature in columns}
        room, admitted = _MOST_COLUMNS - sum(map(len, self.slopes.values())), []
        for feature in sorted(scores, key=lambda feature: -scores[feature]):
            if scores[feature] > _EVIDENCE and columns[feature].shape[1] <= room:
                admitted.append(feature)
                room -= columns[feature].shape[1]
        return self.including(admitted)

    def including(self, more: Sequence[Feature]) -> "_Selection":
        """With these features too. Each is shrunk by as much as its own columns call for."""
        if not more:
            return self
        groups = {feature: self.draws.columns(feature) for feature in (*self.slopes, *more)}
        sizes = [group.shape[1] for group in groups.values()]
        columns, labels = np.hstack(list(groups.values())), np.repeat(range(len(sizes)), sizes)
        fit = fit_ridge(columns, self.targets, RidgePrior.vague(columns, self.targets, labels))
        slopes = dict(zip(groups, np.split(fit.slopes, np.cumsum(sizes)[:-1]), strict=True))
        return _Selection(self.draws, self.targets, fit.residuals, slopes)

    def leading(self, sources: Sequence[TabledSource]) -> list[TabledSource]:
        """The sequences whose sums move the first target most, in that order."""
        influence = {
            source: np.linalg.norm(self.targets[:, 0] @ self.draws.columns(Sums(source)))
            for source in sources
            if source.length >= SEQUENCE
        }
        return sorted(influence, key=lambda source: -influence[source])[:_LEADING_SOURCES]


def _stand_ins(additive: _Selection, sources: Sequence[TabledSource]) -> Sequence[Feature]:
    known = [feature for feature in additive.slopes if isinstance(feature, Total | Band)]
    return stand_ins(additive.draws, additive.targets[:, 0], additive.leading(sources), known)


def _curved(additive: _Selection, sources: Sequence[TabledSource]) -> list[Feature]:
    """Products of the leading sources, and powers of the first target's fit to the sums alone."""
    leading = sorted(additive.leading(sources), key=sources.index)
    pairs = itertools.combinations_with_replacement(leading, 2)
    sums = [feature for feature in additive.slopes if isinstance(feature, Sums)]
    # Fitted afresh, since the totals have taken their share of the sums' slopes.
    linear = _Selection(additive.draws, additive.targets, additive.targets).including(sums)
    powers = [Powers({each: linear.slopes[each][:, 0] for each in sums})] if sums else []
    return [*itertools.starmap(Products, pairs), *powers]


def _evidence(columns: Array, residuals: Array) -> float:
    """The score statistic against all the columns' slopes being zero, in standard deviations."""
    columns = columns - columns.mean(axis=0)
    gram = columns.T @ columns
    if not np.trace(gram) > 0:
        return -np.inf
    explained = np.square(columns.T @ (residuals / residuals.std(axis=0))).sum(axis=0)
    return float((explained.max() - np.trace(gram)) / (np.sqrt(2) * np.linalg.norm(gram)))
