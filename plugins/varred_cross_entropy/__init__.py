"""The cross-entropy method: learn an importance proposal, with no tuning.

The ideal proposal is proportional to |f| p, where p is the density of the normal scores. A mixture
of normal laws q is brought near it by maximizing the weighted likelihood

    sum of  w |f| log q(z),   w = p(z) / (the density that z was drawn from)

level by level: first over the elite rows, which come nearest to the event or the peak, and then
over the event or the peak itself. The run samples from q, defended so that no weight exceeds 16.

It helps with rare events and narrow peaks. Separate regions get separate components, and about one
row in 16 goes on looking in all directions for regions that the pilots missed.
Rubinstein (1997); Hesterberg (1995); Geyer et al. (2019).
"""

import numpy as np

from varred_core import (
    Array,
    Batch,
    Chart,
    Exhibit,
    Integrand,
    Learnt,
    Mixture,
    NotApplicable,
    OverBudget,
    Pilot,
    Reformulation,
    Technique,
    hookimpl,
)
from varred_cross_entropy.events import event_proposal
from varred_cross_entropy.fitting import effective_size
from varred_cross_entropy.levels import magnitudes_of
from varred_cross_entropy.peaks import peak_proposal

MOST_DIMENSIONS = 1024
_LEVEL_ROWS, _LEVEL_ROWS_PER_DIMENSION = 400, 24  # the elite then has over 3 rows for each mean
_FEWEST_LEVEL_ROWS = 50  # besides one for each dimension; fewer leave no elite to fit
_LEVELS = 10  # the budget must hold about this many
_FIRST_LOOK = 256  # plain rows that show what kind of target it is
_EVEN_ENOUGH = 1 / 4  # where this share of plain rows carries the mean, little can be gained
_UNDERFLOW = 1e-3  # a typical nonzero row this far below the largest is the foot of a peak
_PEAK_FIT_SERVES_ALL = 4  # up to this dimension, it suits a payoff that is mostly zero too
_UNSEARCHED = (
    " The budget had no room to search for other peaks, and the interval does not allow for one."
    " If there may be one, raise n until this sentence goes."
)


class CrossEntropy(Reformulation):
    """A learnt importance proposal; for rare events and peaks."""

    name = "cross-entropy"
    order = 60
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        dimension = pilot.integrand.dimension
        if not 0 < dimension <= MOST_DIMENSIONS:
            raise NotApplicable(f"it covers 1 to {MOST_DIMENSIONS} dimensions")
        rows = min(_LEVEL_ROWS + _LEVEL_ROWS_PER_DIMENSION * dimension, pilot.budget // _LEVELS)
        if rows < _FEWEST_LEVEL_ROWS + dimension:
            raise OverBudget("learning a proposal needs more evaluations than the run can spare")
        plain = _plain_rows(pilot)
        has_margin, has_searched = plain.margin is not None, True
        if has_margin or (
            dimension > _PEAK_FIT_SERVES_ALL and _is_mostly_zero(magnitudes_of(plain))
        ):
            proposal = event_proposal(pilot, rows, has_margin=has_margin)
        else:
            proposal, has_searched = peak_proposal(pilot, rows)
        exhibit = _exhibit(proposal, caveat="" if has_searched else _UNSEARCHED)
        return Learnt(proposal.defended().tilt(pilot.integrand), exhibit)


def _plain_rows(pilot: Pilot) -> Batch:
    """Some rows that show what kind of target it is, if it is one that a proposal would help."""
    batch = pilot.sample(_FIRST_LOOK)[1]
    if batch.margin is None and not magnitudes_of(batch).any():
        batch = batch if pilot.reformulated else pilot.survey  # which looks further for an event
        if not magnitudes_of(batch).any():
            raise NotApplicable("the pilot saw only zeros; above= or below= would show it the way")
    if not pilot.forced and effective_size(magnitudes_of(batch)) > _EVEN_ENOUGH * len(batch):
        raise NotApplicable("the target is neither a rare event nor a peak")
    return batch


def _is_mostly_zero(magnitudes: Array) -> bool:
    """Whether the target is a payoff on an event, rather than a peak whose foot underflows."""
    paid = magnitudes[magnitudes > 0]
    return bool(len(paid) < len(magnitudes) / 2 and np.median(paid) > _UNDERFLOW)


def _exhibit(proposal: Mixture, caveat: str) -> Exhibit:
    distances, shares = np.linalg.norm(proposal.means, axis=1).tolist(), proposal.shares.tolist()
    chart = Chart("scatter", "distance of a component from the centre", "share", distances, shares)
    regions = "1 component" if len(shares) == 1 else f"{len(shares)} components"
    text = f"A proposal of {regions}, {min(distances):.1f} standard deviations out or more."
    return Exhibit(text + caveat, chart=chart)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [CrossEntropy()]
