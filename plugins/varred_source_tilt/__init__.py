"""Source tilts: rare events that build up over many draws of a simulation.

A queue overflows, or an insurer is ruined, when a run of draws all lean one way (Siegmund 1976).
So each source gets one tilt of a few parameters, for all its draws within a window of time. A
tilt that went on after the event would only add noise to the weights, and nobody knows when the
event will come. The window is therefore drawn at random, and a row's weight is

    1 / (sum over the windows k of  share_k L_k),

where L_k is the likelihood ratio of the draws in window k: a difference of running sums. The
tilts and the shares are learnt level by level, as in the cross-entropy method (Rubinstein 1997).

An event that can come about in two ways, which need opposite tilts, may be found in only one.
"""

import numpy as np

from varred_core import (
    Array,
    ChangeOfVariables,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    OverBudget,
    Pilot,
    Points,
    Reformulation,
    Technique,
    hookimpl,
)
from varred_source_tilt.proposal import Proposal
from varred_source_tilt.tilts import Shifted

_LONG_SOURCE, _LONG_INPUT = 24, 128  # shorter ones are better served by a tilt for each draw
_COMMON = 0.1  # an event this likely needs no tilt
_FIRST_LOOK = 32
_LEVELS, _MOST_LEVELS = 8, 20  # the budget must hold the first; each level gains tenfold or more
_FEWEST_ROWS, _MOST_ROWS = 80, 1500  # in a level
_ELITE, _FEWEST_ELITE = 0.1, 8
_FITS_AT_THE_EVENT = 2
_MOST_FITTED = 300  # rows
_HELD_VALUES = 2**17


class SourceTilt(Reformulation):
    """Tilts each source of a simulation for a while; for rare events that build up."""

    name = "source-tilt"
    order = 54
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        sources = [segment for segment in pilot.integrand.segments if segment.width]
        is_long = (s.width >= (_LONG_INPUT if s.law else _LONG_SOURCE) for s in sources)
        if not (sources if pilot.forced else any(is_long)):
            raise NotApplicable("no source makes a long run of draws")
        if pilot.sample(1)[1].margin is None:
            raise NotApplicable("it needs a threshold, given by above= or below=")
        margins = np.asarray(pilot.sample(_FIRST_LOOK)[1].margin)
        if not pilot.forced and np.mean(margins > 0) > _COMMON:
            raise NotApplicable("the event is not rare")
        rows = min(pilot.budget // _LEVELS, _MOST_ROWS)
        if rows < _FEWEST_ROWS:
            raise OverBudget("learning the tilts needs more evaluations than the run can spare")
        proposal = _climb(pilot, Proposal.plain(sources), rows)
        return Learnt(Tilted(pilot.integrand, proposal.defended().pruned()), _exhibit(proposal))


class Tilted(ChangeOfVariables):
    """The first coordinate picks the window, so a design shares the rows out evenly."""

    def __init__(self, inner: Integrand, proposal: Proposal) -> None:
        cost = 25 * inner.dimension + 10 * len(proposal.windows)
        super().__init__(inner, cost=cost, extra_coordinates=1)
        self.proposal = proposal

    def transform(self, points: Points) -> tuple[Points, Array]:
        z = self.proposal.draw(points[:, :1].uniforms[:, 0], points[:, 1:].normals)
        rows = max(_HELD_VALUES // (len(self.proposal.windows) + self.dimension), 16)
        parts = [self.proposal.log_weights(z[at : at + rows]) for at in range(0, len(z), rows)]
        return Points(normals=z), np.exp(np.concatenate(parts))


def _climb(pilot: Pilot, proposal: Proposal, rows: int) -> Proposal:
    """Fit the rows that came nearest to the event, again and again, and then those in it."""
    last_level, fits_at_the_event = -np.inf, 0
    for _ in range(min(pilot.budget // rows, _MOST_LEVELS)):
        law, points = proposal.defended(), Points.random(pilot.rng, rows, pilot.integrand.dimension)
        z = law.draw(pilot.rng.random(rows), points.normals)
        margins = np.asarray(pilot.evaluate(Points(normals=z)).margin)
        level = _next_level(margins, last_level)
        elite = z[margins > level][:_MOST_FITTED]
        if not len(elite):
            break
        proposal, last_level = proposal.refitted(elite, _counts(law.log_weights(elite))), level
        fits_at_the_event += level == 0
        if fits_at_the_event == _FITS_AT_THE_EVENT:
            break
    if not fits_at_the_event:
        raise NotApplicable("its pilots did not reach the event")
    return proposal


def _next_level(margins: Array, last: float) -> float:
    """What the elite exceed. It goes past the last level if it can, since a count has many ties."""
    ordered = np.sort(margins)
    level = ordered[-max(int(_ELITE * len(margins)), _FEWEST_ELITE) - 1]
    level = max(level, min(last, ordered[-_FEWEST_ELITE - 1]))
    if (margins > level).sum() < _FEWEST_ELITE and level > ordered[0]:
        level = ordered[ordered < level][-1]
    return float(min(level, 0))


def _counts(log_weights: Array) -> Array:
    """Weights cut at the root of their number times their mean, scaled to the effective rows."""
    weights = np.exp(log_weights - log_weights.max())
    weights = weights.clip(max=weights.mean() * np.sqrt(len(weights)))
    return np.asarray(weights * weights.sum() / (weights @ weights))


def _exhibit(proposal: Proposal) -> Exhibit:
    windows = proposal.windows
    length = proposal.shares @ np.tile(windows.lengths, 2)
    rows = [
        [source.where or source.name, float(min(np.ceil(length * pace), source.width)), tilt.describe()]
        for source, pace, tilt in zip(windows.sources, windows.paces, proposal.tilts, strict=True)
        if not (isinstance(tilt, Shifted) and tilt == Shifted())
    ]
    text = "How each source's draws lean while the event builds up."
    return Exhibit(text, ["source", "draws", "tilted to"], rows)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [SourceTilt()]
