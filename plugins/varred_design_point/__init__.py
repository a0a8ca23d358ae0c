"""Design points: the chance of a failure from few runs of the model.

In the space of normal scores, nearly all of a rare failure's chance lies near the points of its
limit state that are closest to the origin (Hasofer and Lind 1974). A surrogate of the margin is
learnt from a few hundred runs, placed where its sign is in doubt (Echard et al. 2011). Its design
points give a mixture of normal laws, and it picks among that mixture's draws the ones on which
to run the model (Dubourg et al. 2013).

The surrogate only guides. Every row is a run of the true model with an exact weight, so the
estimate is unbiased. A region that no scout comes near can still be missed.
"""

from functools import partial

import numpy as np

from varred_core import (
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
from varred_design_point.exhibit import exhibit_of
from varred_design_point.resampling import Resampled
from varred_design_point.search import LimitState, explore

MOST_DIMENSIONS = 256
_LONGEST_CHEAP_RUN = 2**17  # evaluations are rationed in a longer one only if the model is slow
_LONG_SOURCE = 64  # draws; a source whose count varies is given room for more than this
_LIKELIEST, _LIKELIEST_IN_A_SHORT_RUN, _SHORT_RUN = 0.6, 0.05, 400
"""A common event gains only from how its rows are picked, which takes a good surrogate."""
_PLAIN_ROWS, _PLAIN_ROWS_PER_DIMENSION = 32, 3  # the surrogate starts from these
_SEARCH_SHARE = 0.3  # of the run
_FEWEST_ROWS = 40  # besides those of a plane: fewer leave no scouts
_ROWS, _ROWS_PER_DIMENSION, _MOST_ROWS = 240, 20, 600  # a fit's time goes by their cube
_MOST_CANDIDATES, _FEWEST_CANDIDATES = 128, 8  # for each row
_DRAW_COST, _COORDINATE_COST, _COMPONENT_COST = 150, 30, 15  # nominal nanoseconds for a candidate
_CANDIDATES_TIME = 4e8  # nominal nanoseconds for a whole run


class DesignPoint(Reformulation):
    """Samples around the most likely failure points; for rare events from few evaluations."""

    name = "design-point"
    order = 55
    tilts = True

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        inner, dimension = pilot.integrand, pilot.integrand.dimension
        if not 0 < dimension <= MOST_DIMENSIONS:
            raise NotApplicable(f"it covers 1 to {MOST_DIMENSIONS} dimensions")
        if not (pilot.forced or pilot.rationed):
            raise NotApplicable("more runs of this model cost less than its search would")
        sources = (segment for segment in inner.segments if segment.law is None)
        if not pilot.forced and any(source.width > _LONG_SOURCE for source in sources):
            raise NotApplicable("a simulation's long run of draws has no one most likely point")
        if pilot.sample(1)[1].margin is None:
            raise NotApplicable("it needs a threshold, given by above= or below=")
        points, plain = pilot.sample(_PLAIN_ROWS)
        margins = np.asarray(plain.margin)
        if plain.weights is not None:
            raise NotApplicable("the inputs are already tilted")
        likeliest = _LIKELIEST if pilot.run_size >= _SHORT_RUN else _LIKELIEST_IN_A_SHORT_RUN
        if not pilot.forced and np.mean(margins > 0) > likeliest:
            raise NotApplicable("the event is too common for a search to pay")
        wanted = min(_ROWS + _ROWS_PER_DIMENSION * dimension, _MOST_ROWS)
        rows = min(wanted, pilot.budget, max(int(_SEARCH_SHARE * pilot.run_size), 2 * dimension))
        if rows < max(_FEWEST_ROWS, dimension + _FEWEST_ROWS - len(plain)):
            raise OverBudget("its search needs more evaluations than the run can spare")
        used = slice(min(_PLAIN_ROWS + _PLAIN_ROWS_PER_DIMENSION * dimension, _MOST_ROWS // 2))
        limit, regions = explore(pilot, points[used].normals, margins[used], rows)
        broad = plain.values.shape[1] > 1
        law = (regions.broadened() if broad else regions).proposal()
        resampled = Resampled(inner, law, limit, _candidates(pilot, law, limit), broad=broad)
        return Learnt(resampled, partial(exhibit_of, regions, inner.segments))


def _candidates(pilot: Pilot, law: Mixture, limit: LimitState) -> int:
    """How many for each row: a power of two."""
    if pilot.rationed and pilot.run_size > _LONGEST_CHEAP_RUN:
        return _MOST_CANDIDATES
    drawing = _DRAW_COST + _COORDINATE_COST * law.dimension + _COMPONENT_COST * len(law)
    affordable = _CANDIDATES_TIME / (drawing + limit.surrogate.cost) / pilot.run_size
    return 1 << int(np.log2(np.clip(affordable, _FEWEST_CANDIDATES, _MOST_CANDIDATES)))


@hookimpl
def varred_techniques() -> list[Technique]:
    return [DesignPoint()]
