"""Look where an event could hide: in the tail of one input or draw, or of a sum of them.

A fit or a design can follow a model everywhere but in a tail that no row reached, and its narrow
interval then misses. So a few scouts run the model far out, many tails at a time. A scout that
finds what no row came near is narrowed down to its cause, as in group testing (Dorfman 1943).

Scouts lie where the chance is a hundredth of a row's, so their weight in the estimate would be nil.
They leave it as it is, and widen the interval by what they find times its greatest likely chance.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.errors import ModelError, OverBudget
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, ChangeOfVariables, Integrand, Segment
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics.intervals import unseen_chance
from varred_core.statistics.unseen import Sighting

_DEEP, _SHALLOW = 0.01, 0.3
"""The chance of a scout's tail, times the rows. The first is deep enough for a sum that lies at an
angle to the scout. An event that shows only past the second is ten times less of a danger."""

_HELPED = 1.2
"""The same, for an event in one input's tail that others may help along."""

_SHARE, _LARGEST_SHARE, _FEW, _MOST = 1 / 25, 1 / 10, 10, 48
"""Of the run, for all the scouts; but ten of them, if that is no more than the largest share."""

_FOLLOW_UPS = 1 / 3  # of the scouts
_TRUSTED_GAIN = 2.0  # up to this variance ratio, an interval is about as safe as a plain loop's
_NEGLIGIBLE = 1 / 2  # of the half-width: in quadrature it adds a tenth
_PERSISTS = 0.75  # of a find: a smooth misfit loses half or more with half of the tails
_A_PART = 0.05  # of a find: half of the tails give as much only if each adds its part
_AN_EVENT = 3  # standard deviations of the target: more than a fit's own drift
_TOO_MANY = 4  # tails, for one of them to be blamed for all that they find together
_SEQUENCE = 8  # draws of one source, from which they are taken to be alike
_ALIKE = 4  # times a lone tail's chance, for all of theirs together: none lies at an angle
_SLOPE_ROWS, _ROWS_PER_SLOPE = 1024, 8  # with fewer to each, slopes are found one at a time
_ASKEW = 1.3  # times the depth, along tails of which only some may make the sum
_OUTGROWN = 4  # times the rows, after which the scouts must go deeper


@dataclass(frozen=True)
class _Find:
    """What one scout found: `move` is in normal scores, and zero where it kept to a usual row."""

    move: Array
    excess: Array
    """(t,): how far its values lie past all the stage's, once the plan has adjusted them."""
    danger: float
    """The most that this could add to an interval, as a share of the half-width."""
    is_a_sum: bool = False
    is_level: bool = False
    """Whether a scout much farther out found no more: it is an event, and no long tail."""

    @property
    def axes(self) -> Array:
        return np.flatnonzero(self.move)


class Scouts:
    """Those of one main run."""

    def __init__(self, stage: Stage, need: float, *, wanted: bool, always: bool = False) -> None:
        """They go out only where the stage claims a gain, unless `always`."""
        self._always = always
        self._budget, self._reserved, self._rows_at_last_look = stage.evaluator.budget, 0, 0
        self._allowed = _allowance(stage, need) if wanted and _may_hide_events(stage.plan) else 0

    @contextmanager
    def kept_back(self) -> Iterator[None]:
        """Reserve their evaluations, until they look."""
        self._reserved = min(self._allowed, self._budget.left())
        self._budget.reserve += self._reserved
        try:
            yield
        finally:
            self._release()

    def look(self, stage: Stage, leads: list[int]) -> bool:
        """For a stage that is about to end. True if there is reason to reconsider that.

        A find counts only in the `leads`, the columns that stand for the targets.
        """
        if not self._allowed or stage.rows < max(_OUTGROWN * self._rows_at_last_look, 2):
            return False
        allowed = self._release() or min(self._allowed, self._budget.left())
        if not self._always:
            allowed = min(allowed, _allowance(stage, _OUTGROWN * stage.evaluations))
        self._rows_at_last_look, reading = stage.rows, Reading.of_stage(stage)
        if (
            _may_hide_events(stage.plan)
            and reading.sample.weights is None
            and (self._always or _claims_much(reading))
        ):
            stage.sightings += tuple(_Search(stage, reading, leads, allowed).sightings())
        return True

    def _release(self) -> int:
        released, self._reserved = self._reserved, 0
        self._budget.reserve -= released
        return released


def _allowance(stage: Stage, need: float) -> int:
    """The evaluations that the scouts of a run of `need` may take."""
    evaluator, per_row = stage.evaluator, _unmoved(stage.plan.integrand).evaluations
    noticed = min(max(_SHARE * need / per_row, _FEW), _LARGEST_SHARE * need / per_row)
    count = min(max(noticed, evaluator.price.unnoticed / per_row), _MOST)
    return int(min(count * per_row, _LARGEST_SHARE * max(evaluator.budget.goal.n or np.inf, need)))


def _may_hide_events(plan: Plan) -> bool:
    """A tilt runs the model in its tails already, and some estimators test those themselves."""
    looks_itself = plan.estimator is not None and plan.estimator.tests_tails
    tilts = any(technique.tilts for technique in plan.techniques)
    has_tails = _unmoved(plan.integrand).dimension > 0
    return has_tails and plan.uses_points and not (looks_itself or tilts)


def _unmoved(integrand: Integrand) -> Integrand:
    """What gives the rows' values, in the coordinates that it reads itself."""
    while isinstance(integrand, ChangeOfVariables):
        integrand = integrand.inner
    return integrand


def _claims_much(reading: Reading) -> bool:
    plain = reading.sample.values.var(axis=0) / reading.rows
    return bool((plain > _TRUSTED_GAIN * reading.estimate.variance).any())


class _Search:
    def __init__(self, stage: Stage, reading: Reading, leads: list[int], evaluations: int) -> None:
        self._stage, self._model, self._leads = stage, _unmoved(stage.plan.integrand), leads
        self._left = evaluations // self._model.evaluations
        self._rng, self._rows = stage.evaluator.rng("scouts"), stage.rows
        self._seen, self._scores = _rows_with_points(stage, self._model)
        self._usual = self._rng.standard_normal(self._model.dimension)
        self._depth = -special.ndtri(_DEEP / stage.rows)
        self._chance = unseen_chance(stage.rows, reading.confidence)
        self._half_widths = np.array([column.half_width for column in reading.columns])
        # A target that gains nothing by a fitted control goes without it.
        self._is_adjusted = True if reading.unexplained is None else reading.unexplained < 1
        sample = reading.sample
        seen = sample.values if sample.residuals is None else sample.residuals
        seen = np.where(self._is_adjusted, seen, sample.values)
        self._spreads = sample.values.std(axis=0)
        self._lowest, self._highest = seen.min(axis=0), seen.max(axis=0)

    def sightings(self) -> Iterator[Sighting]:
        """The search ends with its budget, or where the model fails so far out."""
        with suppress(OverBudget, ModelError):
            moves = self._first_moves(int(self._left * (1 - _FOLLOW_UPS) + 1) // 2)
            finds = self._run(
                [(sign * move, is_sum) for move, is_sum in moves for sign in (1, -1)], 0
            )
            suspects = [find for find in finds if find.danger > _NEGLIGIBLE]
            for find in sorted(suspects, key=lambda find: -find.danger):
                if (cause := self._cause_of(find)) and cause.danger > _NEGLIGIBLE:
                    yield self._sighted(cause)

    def _first_moves(self, count: int) -> list[tuple[Array, bool]]:
        """So many moves, each to be made both ways; and whether each is along a sum."""
        dimension, slopes = self._model.dimension, self._slopes()
        spans = [np.arange(dimension)[part.columns] for part in self._model.segments]
        sequences = [span for span in spans if len(span) >= _SEQUENCE]
        loose = np.setdiff1d(np.arange(dimension), np.concatenate([[], *sequences]))
        uphill = _on(loose, np.where(slopes < 0, -self._depth, self._depth))
        # Under the bits of their numbers, every two inputs also get a scout where they part.
        bits = np.arange(len(loose)) >> np.arange(max(len(loose) - 1, 0).bit_length())[:, None] & 1
        parted = [uphill - 2 * _on(loose[flipped == 1], uphill) for flipped in bits]
        room = max(count - 1 - bool(len(loose)), 1)
        in_turn = [
            sum(map(self._in_turn, sequences[at::room]), np.zeros(dimension)) for at in range(room)
        ]
        totals = [_on(span, np.ones(dimension)) for span in (loose, *sequences)]
        moves = [
            *((move, False) for move in (uphill, *in_turn) if move.any()),
            *self._along([slopes]),
            *((move, False) for move in parted),
            *self._along(totals),
            *((_on(axis, uphill), False) for axis in loose[:count] if len(loose) > 1),
        ]
        return moves[:count]

    def _in_turn(self, span: Array) -> Array:
        """A sequence's draws go up and down in turn, so that their sums stay usual.

        Any of them may set an event off, so they share one chance between them.
        """
        depth = -special.ndtri(_DEEP / self._rows * _ALIKE / len(span))
        return _on(span, np.where(np.arange(self._model.dimension) % 2, -depth, depth))

    def _along(self, directions: list[Array]) -> list[tuple[Array, bool]]:
        return [(self._to_depth(each), True) for each in directions if np.count_nonzero(each) > 1]

    def _slopes(self) -> Array:
        """How the first target grows with each coordinate: a penalty often lies where it peaks."""
        if self._seen is None:
            return np.zeros(self._model.dimension)
        target = self._seen.values[:_SLOPE_ROWS, 0]
        scores = self._scores[:_SLOPE_ROWS]
        if _ROWS_PER_SLOPE * scores.shape[1] > len(scores):
            return np.asarray((target - target.mean()) @ scores)
        return np.asarray(np.linalg.lstsq(scores - scores.mean(axis=0), target - target.mean())[0])

    def _cause_of(self, find: _Find) -> _Find | None:
        """One tail, or one sum, that gives it. Many tails at once are too unlikely to matter."""
        cause = find if find.is_a_sum or len(find.axes) == 1 else None
        with suppress(OverBudget):
            while not find.is_a_sum and len(find.axes) > 1:
                if (
                    self._left == 1
                    and len(find.axes) > _TOO_MANY
                    and not self._can_go_shallow(find)
                ):
                    # A sequence's draws are alike, and a run of long ones would swamp any queue.
                    return self._run([(_on(find.axes[:1], find.move), False)], 0)[0]
                half = self._stronger_half(find)
                if half.danger >= _PERSISTS * find.danger:
                    # Should the scouts run out here, many tails are likelier to share it than not.
                    share = min(_TOO_MANY / len(half.axes), 1)
                    shared = replace(half, excess=share * half.excess, danger=share * half.danger)
                    # An event stays as it is. What grows without the other tails is a sum of them.
                    is_alike = _PERSISTS * half.danger <= find.danger or share == 1
                    find, cause = half, shared if is_alike else None
                    continue
                # Each of the tails adds its part, or it takes tails from both halves.
                cause = None
                if half.danger > max(_NEGLIGIBLE, _A_PART * find.danger):
                    cause = self._run([(_on(half.axes[:1], find.move), False)], 0)[0]
                if cause is None or cause.danger <= _NEGLIGIBLE:
                    cause = self._run([(_ASKEW * self._to_depth(find.move), True)], 0)[0]
                    cause = replace(cause, is_level=cause.danger >= _PERSISTS * find.danger)
                break
        return cause

    def _stronger_half(self, find: _Find) -> _Find:
        """The upper tails are parted from the lower first. The second half may need no scout."""
        first, second = np.array_split(
            find.axes[np.argsort(find.move[find.axes], kind="stable")], 2
        )
        spare = int(self._can_go_shallow(find))
        half = self._run([(_on(first, find.move), False)], spare)[0]
        if half.danger > (1 - _PERSISTS if self._left > spare else _A_PART) * find.danger:
            return half
        other = self._run([(_on(second, find.move), False)], spare)[0]
        return max(half, other, key=lambda each: each.danger)

    def _sighted(self, find: _Find) -> Sighting:
        """A jump may begin just past the rows. What grows with depth lies mostly far beyond."""
        segments = [part for part in self._model.segments if find.move[part.columns].any()]
        where = tuple(dict.fromkeys(_place(part, find.axes) for part in segments))
        # An event that other inputs help along may lie well short of the farthest row.
        chance = max(self._chance_past_the_rows(find, segments), _HELPED / self._rows)
        is_jump = bool((np.abs(find.excess) > _AN_EVENT * self._spreads)[self._leads].any())
        hits, is_near = _SHALLOW, is_jump and (find.is_level or not find.is_a_sum)
        if self._left and self._can_go_shallow(find):
            # A sum may lie at an angle to the event, so its second scout stays deeper.
            rarity = np.sqrt(_SHALLOW * _DEEP) if find.is_a_sum else _SHALLOW
            shallow = find.move * special.ndtri(rarity / self._rows) / -self._depth
            nearer = self._run([(shallow, find.is_a_sum)], spare=0)[0].danger
            is_near = nearer >= _PERSISTS * find.danger
            is_jump &= is_near or not nearer
            hits = _HELPED if is_jump else _SHALLOW
        return Sighting(find.excess, chance, np.inf if is_near else hits, where, is_jump)

    def _can_go_shallow(self, find: _Find) -> bool:
        """Not in a sequence, any of whose many draws may set an event off."""
        moved = (part for part in self._model.segments if find.move[part.columns].any())
        return find.is_a_sum or all(part.width < _SEQUENCE for part in moved)

    def _chance_past_the_rows(self, find: _Find, segments: list[Segment]) -> float:
        """An event in the tail of one input, or of any draw of a source, lies past all its rows."""
        if len(find.axes) > 1 or not segments or self._seen is None or not self._stage.is_whole:
            return 1.0
        (axis,), source = find.axes, segments[0]
        scores = np.sign(find.move[axis]) * self._scores[:, source.columns]
        if self._seen.used is not None:
            used = self._seen.used[:, self._model.segments.index(source), None]
            scores = np.where(np.arange(source.width) < used, scores, -np.inf)
        alone = special.ndtr(-scores[:, axis - source.start].max())
        return float(max(alone, (source.draws or source.width) * special.ndtr(-scores.max())))

    def _to_depth(self, direction: Array) -> Array:
        return np.asarray(self._depth * direction / np.linalg.norm(direction))

    def _run(self, moves: list[tuple[Array, bool]], spare: int = 1) -> list[_Find]:
        """The last scout is kept for telling a long tail from an event."""
        if not 0 < len(moves) <= self._left - spare:
            raise OverBudget("no scouts are left")
        self._left -= len(moves)
        points = Points(normals=np.array([self._point(*move) for move in moves]))
        batch, estimator = (
            self._stage.evaluator.evaluate(self._model, points),
            self._stage.plan.estimator,
        )
        values = batch.values
        if estimator is not None:
            values = np.where(self._is_adjusted, estimator.adjust(batch, self._rng).values, values)
        excesses = np.nan_to_num(values - values.clip(self._lowest, self._highest))
        dangers = np.nan_to_num(np.abs(excesses) * self._chance / self._half_widths)
        found = zip(moves, excesses, dangers[:, self._leads].max(axis=1), strict=True)
        return [_Find(move, excess, danger, is_a_sum) for (move, is_a_sum), excess, danger in found]

    def _point(self, move: Array, is_a_sum: bool) -> Array:
        """A usual row, but for these tails or this sum."""
        if is_a_sum:
            return np.asarray(self._usual + move * (1 - self._usual @ move / (move @ move)))
        return np.where(move != 0, move, self._usual)


def _place(segment: Segment, axes: Array) -> str:
    """A draw's line, or an input's name; with the element, if it is one of several."""
    is_element = len(axes) == 1 and segment.width > 1 and not segment.where
    return (segment.where or segment.name) + f"[{axes[0] - segment.start}]" * is_element


def _on(axes: Array, values: Array) -> Array:
    """The values on these axes, and zero on the others."""
    return np.where(np.isin(np.arange(len(values)), axes), values, 0.0)


def _rows_with_points(stage: Stage, model: Integrand) -> tuple[Batch | None, Array]:
    """The stage's kept rows and their normal scores, if they show the model's own points."""
    kept = stage.kept()
    if kept is None or kept.batch.points is None or kept.batch.points.shape[1] != model.dimension:
        return None, np.empty((0, model.dimension))
    batch = kept.batch if stage.is_whole else kept.batch[:_SLOPE_ROWS]
    return batch, kept.batch.points[: len(batch)].normals
