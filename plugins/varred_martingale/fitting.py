"""Choose controls, and fit their slopes, on some of the rows."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from varred_core import Array, Batch, Integrand, NotApplicable, Segment
from varred_martingale.draws import Control, Draws
from varred_martingale.powers import Powers
from varred_martingale.ridge import evidence, fit_ridge
from varred_martingale.sources import SEQUENCE, Source, name_of, sources_of
from varred_martingale.stand_ins import stand_ins
from varred_martingale.sums import Counts, Products, Sums, Tails, Total

_EVIDENCE = 2.0
"""Standard deviations that admit a control to the fit, which may still shrink it to nothing."""
_MOST_COLUMNS = 250
"""The time to fit grows as the cube of this."""
_LEAST_PARAMETERS = 0.05
"""A control that is shrunk to less than this much of one slope is dropped."""
_LEADING_SOURCES = 5
_LEAST_VARYING_ROWS = 8
"""A target that is constant on all but fewer rows than this has nothing to fit."""


@dataclass(frozen=True)
class Candidates:
    sources: list[Source]
    additive: list[Control]
    """The controls that are sums over one source, and so can be listed before any fit."""


def candidates_for(integrand: Integrand, segments: Sequence[Segment], batch: Batch) -> Candidates:
    if batch.points is None or any(s.columns.stop > batch.points.shape[1] for s in segments):
        raise NotApplicable("the plan's rows do not show the draws behind them")
    names = itertools.chain(map(name_of, segments), itertools.repeat("the second system"))
    columns = range(0 if batch.totals is None else batch.totals.shape[1])
    sources = sources_of(segments, integrand.draw_moments()[0])
    counts = [Counts(source) for source in sources if source.opaque]
    totals = map(Total, columns, names)
    return Candidates(sources, [*totals, *map(Sums, sources), *map(Tails, sources), *counts])


@dataclass(frozen=True)
class Fit:
    slopes: dict[Control, Array]
    """(k, t) for each control that was chosen."""
    left: Array
    """(t,): the variance of each target that is left in the rows of the fit."""
    unexplained: Array
    """(t,): the same, as a share."""

    def correction(self, draws: Draws) -> Array:
        """(n, t), of mean zero on rows that the fit did not see."""
        parts = (draws.columns(control) @ slopes for control, slopes in self.slopes.items())
        return sum(parts, np.zeros(draws.batch.values.shape))


def fit_controls(candidates: Candidates, draws: Draws, rows: Array) -> Fit:
    """Fit every target on these rows, and on no others.

    The first target chooses its controls alone. The rest start from those, and add more together.
    """
    targets = draws.batch.weigh(draws.batch.values)[rows]
    varying = (targets != np.median(targets, axis=0)).sum(axis=0) >= _LEAST_VARYING_ROWS
    slopes: dict[Control, Array] = {}
    unexplained = np.ones(len(varying))
    for group in filter(len, np.split(np.flatnonzero(varying), [1])):
        centred = targets[:, group] - targets[:, group].mean(axis=0)
        units = np.abs(centred).max(axis=0)
        fitter = _Fitter(candidates, draws, rows, centred / units)
        model = fitter.follow(list(slopes)) if slopes else fitter.lead()
        unexplained[group] = model.residuals.var(axis=0) / (centred / units).var(axis=0)
        for control, fitted in model.slopes.items():
            slopes.setdefault(control, np.zeros((len(fitted), len(varying))))
            slopes[control][:, group] = fitted * units
    return Fit(slopes, unexplained * targets.var(axis=0), unexplained)


@dataclass(frozen=True)
class _Model:
    residuals: Array
    slopes: dict[Control, Array] = field(default_factory=dict)
    priors: dict[Control, float] = field(default_factory=dict)


class _Fitter:
    def __init__(self, candidates: Candidates, draws: Draws, rows: Array, targets: Array) -> None:
        self._candidates, self._draws, self._rows, self._targets = candidates, draws, rows, targets
        self._centred: dict[Control, Array] = {}

    def lead(self) -> _Model:
        """Sums first. They show which sources matter, and those get stand-ins and products."""
        additive, sources = self._candidates.additive, self._candidates.sources
        model = self._extend(_Model(self._targets), additive)
        sequences = [source for source in sources if source.length >= SEQUENCE]
        leading = sorted(sequences, key=self._influence, reverse=True)[:_LEADING_SOURCES]
        totals = [control for control in model.slopes if isinstance(control, Total)]
        chains = stand_ins(self._draws, self._rows, self._targets[:, 0], leading, totals)
        pairs = itertools.combinations_with_replacement(sorted(leading, key=sources.index), 2)
        controls = [*additive, *itertools.starmap(Products, pairs), *self._powers(model)]
        if chains:
            model = self._refit(model, chains)
        return self._extend(self._extend(model, controls), controls)

    def follow(self, chosen: Sequence[Control]) -> _Model:
        controls = [*chosen, *self._candidates.additive]
        return self._extend(self._extend(_Model(self._targets), controls), controls)

    def _columns(self, control: Control) -> Array:
        if control not in self._centred:
            columns = self._draws.columns(control)[self._rows]
            self._centred[control] = columns - columns.mean(axis=0)
        return self._centred[control]

    def _extend(self, model: _Model, candidates: Iterable[Control]) -> _Model:
        """Admit the candidates for which the residuals hold evidence, the strongest first."""
        scores = {
            control: evidence(self._columns(control), model.residuals)
            for control in candidates
            if control not in model.slopes
        }
        room = _MOST_COLUMNS - sum(map(len, model.slopes.values()))
        admitted = []
        for control in sorted(scores, key=lambda control: -scores[control]):
            if scores[control] > _EVIDENCE and self._columns(control).shape[1] <= room:
                admitted.append(control)
                room -= self._columns(control).shape[1]
        return self._refit(model, admitted) if admitted else model

    def _refit(self, model: _Model, more: Sequence[Control]) -> _Model:
        priors = model.priors | {control: 1.0 for control in more if self._columns(control).any()}
        groups = [self._columns(control) for control in priors]
        ridge = fit_ridge(groups, self._targets, np.array(list(priors.values())))
        kept = {c: at for at, c in enumerate(priors) if ridge.parameters[at] > _LEAST_PARAMETERS}
        return _Model(
            ridge.residuals,
            {control: ridge.slopes[at] for control, at in kept.items()},
            {control: ridge.priors[at] for control, at in kept.items()},
        )

    def _influence(self, source: Source) -> float:
        return float(np.linalg.norm(self._targets[:, 0] @ self._columns(Sums(source))))

    def _powers(self, model: _Model) -> list[Powers]:
        """Of the first target's fit on the sums alone: totals would take their share of it."""
        sums = [control for control in model.slopes if isinstance(control, Sums)]
        linear = self._refit(_Model(self._targets), sums).slopes
        slopes = {c: linear[c][:, 0] for c in sums if c in linear and linear[c][:, 0].any()}
        return [Powers(slopes)] if slopes else []
