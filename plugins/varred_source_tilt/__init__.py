"""Source tilts: rare events that build up over many draws of a simulation.

A queue overflows, or an insurer is ruined, when a run of draws all lean one way (Siegmund 1976).
So each source gets one tilt of a few parameters, for all its draws within a window of time. A
tilt that went on after the event would only add noise to the weights, and nobody knows when the
event will come. The window is therefore drawn at random, and a row's weight is

    1 / (sum over the windows k of  share_k L_k),

where L_k is the likelihood ratio of the draws in window k: a difference of running sums. Draws
that a replication ends without making do not count, so a run that stops at the event pays nothing
for a window that is too long. The tilts and the shares are learnt level by level, as in the
cross-entropy method (Rubinstein 1997).

Each way to the event that a scout finds gets tilts of its own. A scout tilts one source alone, so
a second way that needs many sources to lean together can be missed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import PurePath

import numpy as np
from scipy import special

from varred_core import (
    Array,
    Batch,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    OverBudget,
    Pilot,
    Points,
    Reformulation,
    Segment,
    Technique,
    hookimpl,
)
from varred_source_tilt.contests import clear_winner, rivalries
from varred_source_tilt.mode import Mode
from varred_source_tilt.modes import FEWEST_ROWS, Modes
from varred_source_tilt.tilts import UNTILTED, Tilt

MOST_DIMENSIONS = 8192
_LONG_SOURCE, _MANY_DRAWS = 64, 256  # fewer draws are better served by a tilt for each
_COMMON = 0.1  # an event this likely needs no tilt
_FIRST_LOOK = 32  # plain rows: enough to tell a common event
_LEVELS, _MOST_LEVELS = 9, 20  # the budget must hold the first; each level gains tenfold or more
_FEWEST_ROWS, _MOST_ROWS = 80, 1500  # in a level
_ELITE = 0.1  # Rubinstein's share of a level's rows
_LEVELS_AT_THE_EVENT = 2  # at least: one for the scouts, and one to fit what they found
_MEAN_NODES = 12  # of a quadrature, for a mean that is shown to two decimals
_DRAW_COST, _WINDOW_COST = 25, 10  # nominal nanoseconds to weigh each
_SCOUT_REACH = 1.2  # times the event's distance, since a source alone must lean further
_MOST_RIVALRIES = 6

Level = tuple[Array, Array, Modes]
"""The normal scores that were used, their margins, and the law that they were drawn from."""
Run = Callable[[Modes], Level]


class SourceTilt(Reformulation):
    """Tilts each source of a simulation for a while; for rare events that build up."""

    name = "source-tilt"
    order = 54
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        sources = [segment for segment in pilot.integrand.segments if segment.width]
        dimension = pilot.integrand.dimension
        if not sources or dimension > MOST_DIMENSIONS:
            raise NotApplicable(f"it covers sources of 1 to {MOST_DIMENSIONS:,} draws in all")
        if not (pilot.forced or dimension > _MANY_DRAWS or any(map(_is_long, sources))):
            raise NotApplicable("no source makes a long run of draws")
        if pilot.sample(1)[1].margin is None:
            raise NotApplicable("it needs a threshold, given by above= or below=")
        margins = np.asarray(pilot.sample(_FIRST_LOOK)[1].margin)
        if not pilot.forced and np.mean(margins > 0) > _COMMON:
            raise NotApplicable("the event is not rare")
        rows = min(pilot.budget // _LEVELS, _MOST_ROWS)
        if rows < _FEWEST_ROWS:
            raise OverBudget("learning the tilts needs more evaluations than the run can spare")
        levels = min(pilot.budget // rows - _LEVELS_AT_THE_EVENT, _MOST_LEVELS)
        integrand, first = _first_level(pilot, rows)
        run = partial(_run, pilot, integrand, rows)
        modes = _climb(run, _plain(integrand), first, levels, pilot, rows)
        law = modes.defended().pruned().bracketed()
        return Learnt(Leaning(integrand, law), _exhibit(modes))


class Leaning(Integrand):
    """The first coordinate picks the window, so a design shares the rows out evenly."""

    def __init__(self, inner: Integrand, modes: Modes) -> None:
        self.inner, self.modes, self.dimension = inner, modes, inner.dimension + 1
        weighing = _DRAW_COST * inner.dimension + _WINDOW_COST * modes.windows
        self.cost = inner.cost + inner.inversion_cost + weighing
        self.evaluations, self.footprint = inner.evaluations, inner.footprint
        self.complete = inner.complete

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        z = self.modes.draw(points[:, :1].uniforms[:, 0], points[:, 1:].normals)
        batch = self.inner.evaluate(Points(normals=z), rng)
        weights = np.exp(self.modes.log_weights(_used(z, batch, self.inner.segments)))
        # The weights leave out the draws that were not used, so those have no known law.
        return replace(batch, weights=batch.weigh(weights[:, None])[:, 0], draws=(), points=None)


def _used(z: Array, batch: Batch, sources: Sequence[Segment]) -> Array:
    """The normal scores, with NaN for those that a row ended without drawing."""
    if batch.used is None:
        return z
    z = z.copy()
    for source, used in zip(sources, batch.used.T, strict=True):
        z[:, source.columns][np.arange(source.width) >= used[:, None]] = np.nan
    return z


def _is_long(source: Segment) -> bool:
    return source.law is None and source.width > _LONG_SOURCE


def _plain(integrand: Integrand) -> Modes:
    return Modes((Mode.plain([segment for segment in integrand.segments if segment.width]),))


def _first_level(pilot: Pilot, rows: int) -> tuple[Integrand, Level]:
    """With two sources as a contest, if the rows nearest to the event are told best that way."""
    z, margins, law = _run(pilot, pilot.integrand, rows, _plain(pilot.integrand))
    rivals = list(islice(rivalries(pilot.integrand), _MOST_RIVALRIES))
    if rivals and (contest := clear_winner(rivals, z[margins > _next_level(margins, -np.inf)])):
        return contest, (contest.restated(z), margins, _plain(contest).defended())
    return pilot.integrand, (z, margins, law)


def _climb(run: Run, modes: Modes, first: Level, levels: int, pilot: Pilot, rows: int) -> Modes:
    """Fit the rows that came nearest to the event, again and again, until they are in it.

    Then scout for other ways to the event, at its own distance, and refit with what is found.
    """
    level = -np.inf
    for number in range(levels):
        z, margins, law = run(modes) if number else first
        level = _next_level(margins, level)
        if not len(elite := z[margins > level]):
            break
        log_weights = law.log_weights(elite)
        modes = modes.refitted(elite, log_weights, rows)
        if level == 0:
            index = np.sqrt(2 * max(np.log(rows) - np.logaddexp.reduce(log_weights), 0))
            return _at_the_event(run, pilot, modes.with_scouts(_SCOUT_REACH * index), rows)
    raise NotApplicable("its pilots did not reach the event")


def _at_the_event(run: Run, pilot: Pilot, modes: Modes, rows: int) -> Modes:
    for _ in range(min(pilot.budget // rows, _LEVELS_AT_THE_EVENT + 1)):
        z, margins, law = run(modes)
        if not len(failed := z[margins > 0]):
            raise NotApplicable("its pilots lost the event")
        modes = modes.refitted(failed, law.log_weights(failed), rows)
    return modes


def _run(pilot: Pilot, integrand: Integrand, rows: int, modes: Modes) -> Level:
    law, points = modes.defended(), Points.random(pilot.rng, rows, pilot.integrand.dimension)
    z = law.draw(pilot.rng.permutation(np.arange(rows) + pilot.rng.random()) / rows, points.normals)
    batch = pilot.evaluate(Points(normals=z), integrand)
    return _used(z, batch, integrand.segments), np.asarray(batch.margin), law


def _next_level(margins: Array, last: float) -> float:
    """What the elite exceed. It goes past the last level if it can, since a count has many ties."""
    ordered = np.sort(margins)
    level = ordered[-max(int(_ELITE * len(margins)), FEWEST_ROWS) - 1]
    level = max(level, min(last, ordered[-FEWEST_ROWS - 1]))
    if (margins > level).sum() < FEWEST_ROWS and level > ordered[0]:
        level = ordered[ordered < level][-1]
    is_the_event = (margins[margins > level] > 0).all() and margins.max() > 0
    return 0.0 if is_the_event else float(level)


def _exhibit(modes: Modes) -> Exhibit:
    rows: list[list[str | float]] = []
    for way, mode in enumerate(modes.members, start=1):
        sources, draws = mode.windows.sources, mode.lengths()
        rows += [
            [f"{way}", _label(source), round(count), _described(source, tilt)]
            for source, count, tilt in zip(sources, draws, mode.tilts, strict=True)
            if tilt is not UNTILTED
        ]
    text = "How each source's draws lean while the event builds up, in each way that it can."
    return Exhibit(text, ["way", "source", "draws", "tilted to"], rows)


def _described(source: Segment, tilt: Tilt) -> str:
    if source.family != "expon":
        return tilt.describe()
    scores, shares = np.polynomial.hermite_e.hermegauss(_MEAN_NODES)
    mean = np.average(-special.log_ndtr(-tilt.move(scores)), weights=shares)
    return f"{mean:.2f} times as long, on average"


def _label(source: Segment) -> str:
    return f"{source.family} at {PurePath(source.where).name}" if source.where else source.name


@hookimpl
def varred_techniques() -> list[Technique]:
    return [SourceTilt()]
