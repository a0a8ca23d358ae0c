"""Look where an event could hide: in the tail of one input or draw, or of a sum of them.

A fit or a design can follow a model everywhere but in a tail that no row reached, and its narrow
interval then misses. So a few scouts run the model far out, many tails at a time. A scout that
finds what no row came near is narrowed down to its cause, as in group testing (Dorfman 1943).
A last one goes deeper: an event is the same there, where a long tail or a smooth misfit has grown.

Scouts lie where the chance is a hundredth of a row's, so their weight in the estimate would be nil.
They leave it as it is, and widen the interval by what they find times its greatest likely chance.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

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

_DEEP = 0.01
"""The chance of a scout's tail, times the rows: deep enough for a sum that lies at an angle."""

_LONG_TAIL, _HELPED = 0.3, 1.2
"""In rows' worth of a find: what an exponential tail adds past the rows; and the least chance of an
event in one input's tail that others may help along."""

_SHARE, _LARGEST_SHARE, _FEW, _MOST = 1 / 25, 1 / 10, 10, 48
"""Of the run, for all the scouts; but ten of them, if that is no more than the largest share."""

_FOLLOW_UPS = 1 / 3  # of the scouts
_TRUSTED_GAIN = 2.0  # up to this variance ratio, an interval is about as safe as a plain loop's
_NEGLIGIBLE = 1 / 2  # of the half-width: in quadrature it adds a tenth
_PERSISTS = 0.75  # of a find: a smooth misfit loses half or more with half of the tails
_A_TRACE = 1  # standard deviation of the target: an event that other inputs scale can be so small
_AN_EVENT = 3  # standard deviations of the target: more than a fit's own drift
_DEEPER = 1.25  # times the depth: what starts from nothing past the rows grows by half or more
_LEVEL = 1.1  # as a ratio, within which two finds are of one size
_CLOSE = 0.9  # as a cosine: a scout along one finds what lies along the other
_KEPT_BACK = 1  # scout, for telling a long tail from an event
_SEQUENCE = 8  # draws of one source, from which they are taken to be alike
_CORNER = 16  # tails; what needs more of them at once is past the reach of any run
_ALIKE = 4  # times a lone tail's chance, for all of theirs together: none lies at an angle
_SLOPE_ROWS, _ROWS_PER_SLOPE = 1024, 8  # with fewer to each, slopes are found one at a time
_ASKEW = 1.3  # times the depth, along tails of which only some may make the sum
_OUTGROWN = 4  # times the rows, after which the scouts must go deeper


@dataclass(frozen=True, eq=False)
class _Find:
    """What one scout found: `move` is in normal scores, and zero where it kept to a usual row."""

    move: Array
    excess: Array
    """(t,): how far its values lie past all the stage's, once the plan has adjusted them."""
    danger: float
    """The most that this could add to an interval, as a share of the half-width."""
    size: float
    """The largest excess, in standard deviations of its target."""
    is_a_sum: bool = False

    @property
    def is_large(self) -> bool:
        return self.size > _AN_EVENT

    @property
    def axes(self) -> Array:
        return np.flatnonzero(self.move)

    def growth_to(self, other: "_Find") -> float:
        """How many times the larger of the two is the smaller."""
        least, most = sorted((self.danger, other.danger))
        return most / least if least and self.excess @ other.excess > 0 else np.inf

    def is_like(self, other: "_Find") -> bool:
        return self.growth_to(other) < _LEVEL

    def size_toward(self, other: "_Find") -> float:
        return self.size if self.excess @ other.excess > 0 else 0.0

    def shows(self, other: "_Find") -> bool:
        """Whether this may hold the cause of the other, at whatever size."""
        return self.size_toward(other) > min(_A_TRACE, _PERSISTS * other.size)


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
        if self._budget.left() <= 2 * allowed:  # the rest is too few for another round
            allowed = self._budget.left()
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
        self._finds: list[_Find] = []
        self._misfits_crowds = False  # whether a find took many tails at once, as others then may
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
        """A search ends with the budget, or where the model fails so far out."""
        with suppress(OverBudget, ModelError):
            moves = self._first_moves(int(self._left * (1 - _FOLLOW_UPS) + 1) // 2)
            self._run([(sign * move, is_sum) for move, is_sum in moves for sign in (1, -1)])
        for find in sorted(_causes(self._finds), key=self._urgency, reverse=True):
            with suppress(OverBudget, ModelError):
                if sighting := self._followed(find):
                    yield sighting

    def _urgency(self, find: _Find) -> tuple[bool, bool, float]:
        """The largest find is often a smooth model's own, at a corner that no run would reach."""
        has_suspects = find.is_large and not find.is_a_sum and bool(self._suspects(find))
        return find.is_large and find.is_a_sum, has_suspects, find.danger

    def _first_moves(self, count: int) -> list[tuple[Array, bool]]:
        """So many moves, each to be made both ways; and whether each is along a sum."""
        dimension, slopes = self._model.dimension, self._slopes()
        spans = [np.arange(dimension)[part.columns] for part in self._model.segments]
        sequences = [span for span in spans if len(span) >= _SEQUENCE]
        loose = np.setdiff1d(np.arange(dimension), np.concatenate([[], *sequences]))
        uphill = _on(loose, np.where(slopes < 0, -self._depth, self._depth))
        room = max(count - 1 - bool(len(loose)), 1)
        in_turn = [
            sum(map(self._in_turn, sequences[at::room]), np.zeros(dimension)) for at in range(room)
        ]
        totals = [_on(span, np.ones(dimension)) for span in (*sequences, loose)]
        every_tail = sum(in_turn, uphill)
        signs = self._rng.choice([-1, 1], (count, dimension))
        moves = [
            *((move, False) for move in (uphill, *in_turn) if move.any()),
            *self._along([slopes, *totals[:-1]]),
            *((move, False) for move in _parted(uphill, 0)),
            # By the lowest bit, a sequence's draws would all go one way.
            *((move, False) for move in _parted(every_tail - uphill, 1)),
            *self._along(totals[-1:]),
            *((move, False) for move in signs * every_tail),
        ]
        return _distinct(moves)[:count]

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

    def _followed(self, find: _Find) -> Sighting | None:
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
                is_sudden = is_whole or find.danger < (1 - _PERSISTS) * whole.danger
                return self._of_a_sum(whole, is_sudden=is_sudden)
            part, untried = self._follow_up(_on(tails, find.move)), np.setdiff1d(untried, tails)
            if part.shows(find):
                whole = part if _PERSISTS * part.growth_to(whole) < 1 else whole
                find, untried = part, part.axes
        return self._sighted(find)

    def _suspects(self, find: _Find) -> list[int]:
        """Its tails that showed it in every scout that had them, ranked by the weakest of those."""
        scouts = [each for each in self._finds if not each.is_a_sum]
        scouts.sort(key=lambda each: each.size_toward(find))
        weakest = np.argmax([each.move * find.move > 0 for each in scouts], axis=0)
        ranked = sorted(find.axes, key=lambda axis: (-weakest[axis], find.move[axis]))
        return [axis for axis in ranked if scouts[weakest[axis]].shows(find)]

    def _of_a_sum(self, find: _Find, *, is_sudden: bool) -> Sighting | None:
        """Go along its tails together, as far as a row might. Sudden means all or nothing."""
        along = self._follow_up(_ASKEW * self._to_depth(find.move), is_a_sum=True)
        if along.is_like(find):
            return self._sighted(along, growth=along.growth_to(find))
        # A smooth model is level at a corner of bounded inputs too, but large on the way there.
        is_in_doubt = is_sudden and find.is_large and not along.shows(find)
        self._misfits_crowds |= len(find.axes) > _CORNER
        if is_in_doubt and (event := self._as_an_event(find)):
            return event
        return self._sighted(along) if along.danger > _NEGLIGIBLE else None

    def _as_an_event(self, find: _Find) -> Sighting | None:
        """If it grows so little with depth that a row might be expected to meet it."""
        if self._misfits_crowds and len(find.axes) > _CORNER:
            return None
        sighting = self._sighted(find)
        return sighting if sighting.hits > 1 else None

    def _sighted(self, find: _Find, growth: float = np.inf) -> Sighting:
        """A jump may begin just past the rows. What grows with depth lies mostly far beyond."""
        segments = [part for part in self._model.segments if find.move[part.columns].any()]
        where = tuple(dict.fromkeys(_place(part, find.axes) for part in segments))
        # An event that other inputs help along may lie well short of the farthest row.
        chance = max(self._chance_past_the_rows(find, segments), _HELPED / self._rows)
        if growth >= _LEVEL:
            try:
                growth = find.growth_to(self._follow_up(_DEEPER * find.move, find.is_a_sum))
            except (OverBudget, ModelError):  # a lone tail is an event until it is seen to grow
                growth = 1.0 if len(find.axes) == 1 and find.is_large else growth
        # The cube joins a jump's full chance to a long tail's, which more than doubles there.
        hits = max(self._chance * self._rows / growth**3, _LONG_TAIL)
        is_jump = find.is_large and growth < _LEVEL
        is_level = growth < _LEVEL and find.size > _A_TRACE and len(find.axes) == 1
        excess = find.excess * (self._scaled_up(find) if is_level else 1.0)
        return Sighting(excess, chance, np.inf if is_jump else hits, where, is_jump)

    def _scaled_up(self, find: _Find) -> float:
        """Other draws may set an event's size, which the usual row may happen to make small.

        So take it to lie halfway, as a ratio, to the largest that any scout in that tail found.
        """
        in_that_tail = (each for each in self._finds if each.move @ find.move > 0)
        return float(np.sqrt(max(each.size_toward(find) for each in in_that_tail) / find.size))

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

    def _follow_up(self, move: Array, is_a_sum: bool = False) -> _Find:
        return self._run([(move, is_a_sum)])[0]

    def _run(self, moves: list[tuple[Array, bool]]) -> list[_Find]:
        if not 0 < len(moves) <= self._left:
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
        for (move, is_a_sum), excess in zip(moves, excesses, strict=True):
            danger = self._largest(excess * self._chance / self._half_widths)
            size = self._largest(excess / self._spreads)
            self._finds.append(_Find(move, excess, danger, size, is_a_sum))
        return self._finds[-len(moves) :]

    def _largest(self, shares: Array) -> float:
        return float(np.nan_to_num(np.abs(shares))[self._leads].max())

    def _point(self, move: Array, is_a_sum: bool) -> Array:
        """A usual row, but for these tails or this sum."""
        if is_a_sum:
            return np.asarray(self._usual + move * (1 - self._usual @ move / (move @ move)))
        return np.where(move != 0, move, self._usual)


def _causes(finds: list[_Find]) -> Iterator[_Find]:
    """Finds of one size have one cause. Gives one for each, and a sum if there is any."""
    left = [find for find in finds if find.danger > _NEGLIGIBLE]
    while left:
        worst = max(left, key=lambda find: find.danger)
        alike = [find for find in left if find is worst or find.is_like(worst)]
        left = [find for find in left if find not in alike]
        yield max(alike, key=lambda find: find.is_a_sum)


def _parted(move: Array, lowest_bit: int) -> Iterator[Array]:
    """The move, with signs flipped by each bit of its axes' numbers, so that any two part."""
    axes = np.flatnonzero(move)
    for bit in range(lowest_bit, max(len(axes) - 1, 0).bit_length()):
        yield move - 2 * _on(axes[np.arange(len(axes)) >> bit & 1 == 1], move)


def _distinct(moves: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
    """Less those that lie close to an earlier one of their kind."""
    kept: list[tuple[Array, bool]] = []
    for move, is_a_sum in moves:
        lengths = (
            abs(move @ other) / np.linalg.norm(other) for other, kind in kept if kind == is_a_sum
        )
        if max(lengths, default=0) < _CLOSE * np.linalg.norm(move):
            kept.append((move, is_a_sum))
    return kept


def _place(segment: Segment, axes: Array) -> str:
    """A draw's line, or an input's name; with the element, if it is one of several."""
    is_element = len(axes) == 1 and segment.width > 1 and not segment.where
    return (segment.where or segment.name) + f"[{axes[0] - segment.start}]" * is_element


def _on(axes: Array | list[int], values: Array) -> Array:
    """The values on these axes, and zero on the others."""
    return np.where(np.isin(np.arange(len(values)), axes), values, 0.0)


def _rows_with_points(stage: Stage, model: Integrand) -> tuple[Batch | None, Array]:
    """The stage's kept rows and their normal scores, if they show the model's own points."""
    kept = stage.kept(np.inf if stage.is_whole else _SLOPE_ROWS)
    if kept is None or kept.batch.points is None or kept.batch.points.shape[1] != model.dimension:
        return None, np.empty((0, model.dimension))
    batch = kept.batch if stage.is_whole else kept.batch[:_SLOPE_ROWS]
    return batch, kept.batch.points[: len(batch)].normals
