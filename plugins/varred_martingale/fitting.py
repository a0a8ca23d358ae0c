"""Choose controls, and fit their slopes, on some of the rows."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from varred_core import Array, Batch, NotApplicable, Segment
from varred_martingale.queues import Queue, QueueSearch
from varred_martingale.ridge import evidence, fit_ridge
from varred_martingale.sources import (
    SEQUENCE,
    Control,
    Draws,
    Source,
    name_of,
    sources_of,
    steps_for,
)
from varred_martingale.sums import Counts, Products, Sums, Tails, Total

_EVIDENCE = 2.0
"""Standard deviations that admit a control to the fit, which may still shrink it to nothing."""
_MOST_COLUMNS = 250
_LEAST_PARAMETERS = 0.05
_LEADING_SOURCES = 5
_MOST_QUEUES = 2
_SEARCHED_STEPS = 2**17
"""Steps times rows in the search for a queue: about a millisecond a trial."""
_ROWS_PER_WEIGHT = 12
_LEAST_VARYING_ROWS = 8
"""A target that is constant on all but fewer rows than this has nothing to fit."""


@dataclass(frozen=True)
class Candidates:
    sources: list[Source]
    totals: list[Total]


def candidates_for(segments: Sequence[Segment], batch: Batch) -> Candidates:
    if batch.points is None:
        raise NotApplicable("the plan's rows do not show the draws behind them")
    names = itertools.chain(map(name_of, segments), itertools.repeat("the second system"))
    columns = range(0 if batch.totals is None else batch.totals.shape[1])
    return Candidates(sources_of(segments), list(map(Total, columns, names)))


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
    """Fit every target on these rows, and on no others."""
    targets = draws.batch.weigh(draws.batch.values)[rows]
    varying = (targets != np.median(targets, axis=0)).sum(axis=0) >= _LEAST_VARYING_ROWS
    centred = (targets - targets.mean(axis=0))[:, varying]
    units = np.abs(centred).max(axis=0)
    standard = centred / units
    model = _Fitter(draws, rows, standard).fit(candidates) if varying.any() else _Model({}, centred)
    unexplained = np.ones(len(varying))
    unexplained[varying] = model.residuals.var(axis=0) / standard.var(axis=0)
    in_place = np.eye(len(varying))[varying] * units[:, None]
    slopes = {control: slopes @ in_place for control, slopes in model.slopes.items()}
    return Fit(slopes, unexplained * targets.var(axis=0), unexplained)


@dataclass(frozen=True)
class _Model:
    slopes: dict[Control, Array]
    residuals: Array


class _Fitter:
    """Sums first; they show which sources matter, and those get queues and products."""

    def __init__(self, draws: Draws, rows: Array, targets: Array) -> None:
        self._draws, self._rows, self._targets = draws, rows, targets
        self._centred: dict[Control, Array] = {}

    def fit(self, candidates: Candidates) -> _Model:
        sources, totals = candidates.sources, candidates.totals
        sequences = [source for source in sources if source.length >= SEQUENCE]
        additive: list[Control] = [*totals, *map(Sums, sources), *map(Tails, sources)]
        additive += [Counts(source) for source in sources if source.opaque]
        fit = self._extend(self._extend(_Model({}, self._targets), additive), additive)
        leading = sorted(sequences, key=lambda source: -self._influence(source))[:_LEADING_SOURCES]
        queues = self._queues(leading, [total for total in totals if total in fit.slopes])
        if queues:
            fit = self._refit([*fit.slopes, *queues])
        pairs = itertools.combinations_with_replacement(sorted(leading, key=sources.index), 2)
        controls = [*additive, *itertools.starmap(Products, pairs)]
        return self._extend(self._extend(fit, controls), controls)

    def _columns(self, control: Control) -> Array:
        if control not in self._centred:
            columns = self._draws.columns(control)[self._rows]
            self._centred[control] = columns - columns.mean(axis=0)
        return self._centred[control]

    def _extend(self, fit: _Model, candidates: Iterable[Control]) -> _Model:
        """Admit the candidates for which the residuals hold evidence, the strongest first."""
        scores = {
            control: evidence(self._columns(control), fit.residuals)
            for control in candidates
            if control not in fit.slopes
        }
        room = _MOST_COLUMNS - sum(map(len, fit.slopes.values()))
        admitted = []
        for control in sorted(scores, key=lambda control: -scores[control]):
            if scores[control] > _EVIDENCE and self._columns(control).shape[1] <= room:
                admitted.append(control)
                room -= self._columns(control).shape[1]
        return self._refit([*fit.slopes, *admitted]) if admitted else fit

    def _refit(self, controls: Sequence[Control]) -> _Model:
        controls = [control for control in controls if self._columns(control).any()]
        ridge = fit_ridge([self._columns(control) for control in controls], self._targets)
        fitted = zip(controls, ridge.slopes, ridge.parameters, strict=True)
        kept = {control: slopes for control, slopes, used in fitted if used > _LEAST_PARAMETERS}
        return _Model(kept, ridge.residuals)

    def _influence(self, source: Source) -> float:
        columns = self._columns(Sums(source))
        return float(np.linalg.norm(self._targets[:, 0] @ columns))

    def _queues(self, leading: Sequence[Source], totals: Sequence[Total]) -> list[Queue]:
        """Stand-in queues for the first target, each following what the ones before it left."""
        if not leading:
            return []
        count = min(len(self._rows), _SEARCHED_STEPS // steps_for(leading[0]))
        sources = leading[: max(count // _ROWS_PER_WEIGHT, 1)]
        shapes = 3 if count >= 3 * _ROWS_PER_WEIGHT * len(sources) else 1
        sums = np.column_stack([self._columns(Sums(source))[:, 0] for source in sources])
        slopes = np.linalg.lstsq(sums, self._targets[:, 0])[0]
        slopes /= np.sqrt([source.length for source in sources])
        if not slopes.any():
            return []
        slopes /= np.abs(slopes).max()
        known = np.hstack([sums, *map(self._columns, totals[: len(sources)])])
        starts = [slopes, -slopes]
        queues: list[Queue] = []
        while len(queues) < _MOST_QUEUES:
            search = QueueSearch(self._draws, self._rows[:count], sources, shapes, known[:count])
            queue, left = search.best(starts, self._targets[:count, 0])
            # Akaike's criterion, with a margin for the choice among the starts.
            if count * np.log(max(left, 1e-12)) > -2 * (shapes * len(sources) + 3):
                break
            queues.append(queue)
            known = np.hstack([known, self._columns(queue)[:, :2]])
            starts = [np.where(slopes < 0, slopes, slopes * unit) for unit in np.eye(len(slopes))]
            starts = [start for start in starts if start.max() > 0] or [slopes]
        return queues
