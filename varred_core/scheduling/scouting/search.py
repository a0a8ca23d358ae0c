"""Run the scouts, and narrow each of their finds down to its cause."""

import bisect
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import special

from varred_core.arrays import Array, is_binary
from varred_core.capture.lineages import Tangled
from varred_core.errors import ModelError, OverBudget
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, ChangeOfVariables, Integrand, Segment
from varred_core.scheduling.race.rules import ROUNDING
from varred_core.scheduling.scouting.finds import A_TRACE, LEVEL, NEGLIGIBLE, PERSISTS, Find, causes
from varred_core.scheduling.scouting.moves import Move, Moves, on_axes
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.intervals import unseen_chance
from varred_core.statistics.unseen import Sighting

_LONG_TAIL, _HELPED = 0.3, 1.2
"""In rows' worth of a find: what an exponential tail adds past the rows; and the least chance of an
event in one input's tail that others may help along."""

_FOLLOW_UPS = 1 / 3  # of the scouts
_DEEPER = 1.25  # times the depth: what starts from nothing past the rows grows by half or more
_KEPT_BACK = 1  # scout, for telling a long tail from an event
_CORNER = 16  # tails; what needs more of them at once is past the reach of any run
_SLOPE_ROWS, _ROWS_PER_SLOPE = 1024, 8  # with fewer to each, slopes are found one at a time
_FARTHEST = 32  # rows, whose mean weight is steady enough
_RIDGE = 1e-6  # rows' worth, for a coordinate that does not vary
_ASKEW = 1.3  # times the depth, along tails of which only some may make the sum
_DEAD_ENDS = OverBudget, ModelError, Tangled
"""A model may fail so far out, or make equal seeds of a scout's equal draws, as of no row's."""


class Search:
    def __init__(self, stage: Stage, reading: Reading, leads: list[int], evaluations: int) -> None:
        self._stage, self._model, self._leads = stage, unmoved(stage.plan.integrand), leads
        self._left = evaluations // self._model.evaluations
        self._finds: list[Find] = []
        self._misfits_crowds = False  # whether a find took many tails at once, as others then may
        self._rng, self._rows = stage.evaluator.rng("scouts"), stage.rows
        self._usual = self._rng.standard_normal(self._model.dimension)
        self._moves = Moves(self._model, stage.rows)
        self._chance = unseen_chance(stage.rows, reading.confidence)
        self._half_widths = np.array([column.half_width for column in reading.columns])
        # A target that gains nothing by a fitted control goes without it.
        self._is_adjusted = True if reading.unexplained is None else reading.unexplained < 1
        sample = reading.sample
        seen = sample.values if sample.residuals is None else sample.residuals
        seen = sample.unweighted(np.where(self._is_adjusted, seen, sample.values))
        self._spreads = sample.unweighted(sample.values).std(axis=0)
        self._lowest, self._highest = seen.min(axis=0), seen.max(axis=0)

    def sightings(self) -> Iterator[Sighting]:
        """A search ends with the budget, or where the model cannot run a scout."""
        with suppress(*_DEAD_ENDS):
            pairs = int(self._left * (1 - _FOLLOW_UPS) + 1) // 2
            moves = self._moves.first(pairs, self._slopes(), self._rng)
            self._run([(sign * move, is_sum) for move, is_sum in moves for sign in (1, -1)])
        for find in sorted(causes(self._finds), key=self._urgency, reverse=True):
            with suppress(*_DEAD_ENDS):
                if sighting := self._followed(find):
                    yield sighting

    def _urgency(self, find: Find) -> tuple[bool, bool, float]:
        """The largest find is often a smooth model's own, at a corner that no run would reach."""
        has_suspects = find.is_large and not find.is_a_sum and bool(self._suspects(find))
        return find.is_large and find.is_a_sum, has_suspects, find.danger

    def _slopes(self) -> Array:
        """How the first target grows with each coordinate: a penalty often lies where it peaks."""
        if (seen := self._rows_with_points(_SLOPE_ROWS)) is None:
            return np.zeros(self._model.dimension)
        batch, points = seen
        # In a difference of versions, that is where the model itself peaks.
        target = (batch.values if batch.outputs is None else batch.outputs)[:, 0]
        if is_binary(target):  # an indicator only saturates
            return np.zeros(self._model.dimension)
        scores = points.normals
        moments = (target - target.mean()) @ scores
        if _ROWS_PER_SLOPE * scores.shape[1] > len(scores):
            return np.asarray(moments)
        centred = scores - scores.mean(axis=0)
        return np.linalg.solve(centred.T @ centred + _RIDGE * np.eye(len(moments)), moments)

    def _followed(self, find: Find) -> Sighting | None:
        """Halve its tails until one is left, or none gives it alone, or the scouts run out.

        A half that gives it at another size is no longer `whole`: each tail may add to it or scale
        it, so they are then tried one by one.
        """
        whole, untried = find, find.axes
        while len(find.axes) > 1 and not find.is_a_sum:
            suspects, is_whole = self._suspects(find), find is whole
            if self._left <= _KEPT_BACK and is_whole:
                return self._as_an_event(find) if find.is_large else None
            if suspects:
                tails = suspects[: (len(suspects) + 1) // 2 if is_whole else 1]
            elif len(untried) and is_whole:  # another far tail may have masked the cause
                tails = list(untried[: (len(find.axes) + 1) // 2])
            else:
                is_sudden = is_whole or find.danger < (1 - PERSISTS) * whole.danger
                return self._of_a_sum(whole, is_sudden=is_sudden)
            part = self._follow_up(on_axes(tails, find.move))
            untried = untried[part.move[untried] == 0]
            if part.shows(find):
                whole = part if PERSISTS * part.growth_to(whole) < 1 else whole
                find, untried = part, part.axes
        return self._sighted(find)

    def _suspects(self, find: Find) -> list[int]:
        """Its tails that showed it in every scout that had them, ranked by the weakest of those."""
        scouts = [each for each in self._finds if not each.is_a_sum]
        scouts.sort(key=lambda each: each.size_toward(find))
        weakest = np.argmax(np.array([each.move for each in scouts]) * find.move > 0, axis=0)
        first_to_show = bisect.bisect_left(scouts, True, key=lambda each: each.shows(find))
        axes = find.axes[weakest[find.axes] >= first_to_show]
        return list(axes[np.lexsort((find.move[axes], -weakest[axes]))])

    def _of_a_sum(self, find: Find, *, is_sudden: bool) -> Sighting | None:
        """Go along its tails together, as far as a row might. Sudden means all or nothing."""
        along = self._follow_up(_ASKEW * self._moves.to_depth(find.move), is_a_sum=True)
        if along.is_like(find):
            return self._sighted(along, growth=along.growth_to(find))
        self._misfits_crowds |= len(find.axes) > _CORNER
        if is_sudden and find.is_large and (event := self._as_an_event(find)):
            return event
        return self._sighted(along) if along.danger > NEGLIGIBLE else None

    def _as_an_event(self, find: Find) -> Sighting | None:
        """If it grows so little with depth that a row might be expected to meet it."""
        if self._misfits_crowds and len(find.axes) > _CORNER:
            return None
        # A smooth model is level at a corner of bounded inputs too, but large on the way there.
        on_the_way = (each for each in self._finds if each.is_a_sum and each.move @ find.move > 0)
        if any(each.shows(find) and find.outgrows(each) for each in on_the_way):
            return None
        sighting = self._sighted(find)
        return sighting if sighting.hits > 1 else None

    def _sighted(self, find: Find, growth: float = np.inf) -> Sighting:
        """A jump may begin just past the rows. What grows with depth lies mostly far beyond."""
        segments = [part for part in self._model.segments if find.move[part.columns].any()]
        where = tuple(dict.fromkeys(_place(part, find.axes) for part in segments))
        # An event that other inputs help along may lie well short of the farthest row.
        chance = max(self._chance_past_the_rows(find, segments), _HELPED / self._rows)
        if growth >= LEVEL:
            growth = self._growth_with_depth(find, growth)
        # The cube joins a jump's full chance to a long tail's, which more than doubles there.
        hits = max(self._chance * self._rows / growth**3, _LONG_TAIL)
        is_jump = find.is_large and growth < LEVEL
        is_level = growth < LEVEL and find.size > A_TRACE and len(find.axes) == 1
        excess = find.excess * (self._scaled_up(find) if is_level else 1.0)
        weight = self._weight_toward(find)
        return Sighting(weight * excess, chance, np.inf if is_jump else hits, where, is_jump)

    def _weight_toward(self, find: Find) -> float:
        """What a row that met it would weigh, going by the rows that lie farthest its way."""
        if self._stage.sample().weights is None or not (seen := self._rows_with_points(self._rows)):
            return 1.0
        batch, points = seen
        assert batch.weights is not None
        return float(batch.weights[np.argsort(points.normals @ find.move)[-_FARTHEST:]].mean())

    def _growth_with_depth(self, find: Find, known: float) -> float:
        """A large find in a lone tail is an event, and level, until it is seen to grow steadily.

        A count jumps again farther out, and a penalty of random size may be anything there.
        """
        is_suspect = len(find.axes) == 1 and find.is_large
        try:
            deeper = self._follow_up(_DEEPER * find.move, find.is_a_sum)
        except _DEAD_ENDS:
            return 1.0 if is_suspect else known
        if is_suspect and deeper.shows(find):
            with suppress(*_DEAD_ENDS):
                nearer = find.move / _DEEPER
                if not (deeper.outgrows(find) and find.outgrows(self._follow_up(nearer))):
                    return 1.0
        return find.growth_to(deeper)

    def _scaled_up(self, find: Find) -> float:
        """Other draws may set an event's size, which the usual row may happen to make small.

        So take it to lie halfway, as a ratio, to the largest that any scout in that tail found.
        """
        in_that_tail = (each for each in self._finds if each.move @ find.move > 0)
        return float(np.sqrt(max(each.size_toward(find) for each in in_that_tail) / find.size))

    def _chance_past_the_rows(self, find: Find, segments: list[Segment]) -> float:
        """An event in the tail of one input, or of any draw of a source, lies past all its rows."""
        is_known = len(find.axes) == 1 and segments and self._stage.is_whole
        if not is_known or (seen := self._rows_with_points(self._rows)) is None:
            return 1.0
        (axis,), source, (batch, points) = find.axes, segments[0], seen
        scores = np.sign(find.move[axis]) * points[:, source.columns].normals
        if batch.used is not None:
            used = batch.used[:, self._model.segments.index(source), None]
            scores = np.where(np.arange(source.width) < used, scores, -np.inf)
        alone = special.ndtr(-scores[:, axis - source.start].max())
        return float(max(alone, (source.draws or source.width) * special.ndtr(-scores.max())))

    def _rows_with_points(self, most: int) -> tuple[Batch, Points] | None:
        """The stage's first rows, if they show the model's own points."""
        if (kept := self._stage.kept(most)) is None:
            return None
        batch = kept.batch[:most]
        if batch.points is None or batch.points.shape[1] != self._model.dimension:
            return None
        return batch, batch.points

    def _follow_up(self, move: Array, is_a_sum: bool = False) -> Find:
        return self._run([(move, is_a_sum)])[0]

    def _run(self, moves: list[Move]) -> list[Find]:
        room = self._stage.evaluator.budget.left() // self._model.evaluations  # less any reruns
        if not 0 < len(moves) <= min(self._left, room):
            raise OverBudget("no scouts are left")
        self._left -= len(moves)
        points = Points(normals=np.array([self._point(*move) for move in moves]))
        batch = self._stage.evaluator.evaluate(self._model, points)
        values, estimator = batch.values, self._stage.plan.estimator
        if estimator is not None:
            values = np.where(self._is_adjusted, estimator.adjust(batch, self._rng).values, values)
        excesses = np.nan_to_num(values - values.clip(self._lowest, self._highest))
        excesses[np.abs(excesses) < ROUNDING * np.abs(values)] = 0
        dangers = self._largest(excesses * self._chance / self._half_widths)
        figures = zip(excesses, dangers, self._largest(excesses / self._spreads), strict=True)
        for (move, is_a_sum), (excess, danger, size) in zip(moves, figures, strict=True):
            self._finds.append(Find(move, excess, danger, size, is_a_sum))
        return self._finds[-len(moves) :]

    def _largest(self, shares: Array) -> list[float]:
        """Of each row; 0 / 0 counts as nothing."""
        largest = np.fmax.reduce(np.abs(shares.take(self._leads, axis=1)), axis=1, initial=0)
        return [min(share, sys.float_info.max) for share in largest.tolist()]

    def _point(self, move: Array, is_a_sum: bool) -> Array:
        """A usual row, but for these tails or this sum."""
        if is_a_sum:
            return np.asarray(self._usual + move * (1 - self._usual @ move / (move @ move)))
        return np.where(move != 0, move, self._usual)


def unmoved(integrand: Integrand) -> Integrand:
    """What gives the rows' values, in the coordinates that it reads itself."""
    while isinstance(integrand, ChangeOfVariables):
        integrand = integrand.inner
    return integrand


def _place(segment: Segment, axes: Array) -> str:
    """A draw's line, or an input's name; with the element, if it is one of several."""
    is_element = len(axes) == 1 and segment.width > 1 and not segment.where
    return (segment.where or segment.name) + f"[{axes[0] - segment.start}]" * is_element
