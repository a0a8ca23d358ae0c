"""Learn the limit state: scout in all directions, then run the model where its sign is in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from varred_core import Array, NotApplicable, OverBudget, Pilot
from varred_design_point.cliffs import level_cliffs
from varred_design_point.cut_sets import ERROR, CutSets, cut_sets_of
from varred_design_point.planes import Planes, cost_of_a_plane, traced, unforeseen
from varred_design_point.regions import Regions, design_points_of, regions_of, shares_of
from varred_design_point.runs import FARTHEST, Runs, axis_points
from varred_design_point.surrogate import ResponseSurface, fit

_SCOUT_SHARE, _LEAST_ROUNDS_SHARE = 0.35, 0.2  # of the rows; planes may take the rest
_FEWEST_SCOUTS, _SCOUTS_PER_DIMENSION = 96, 20  # if the budget allows: a lost region costs most
_FEW_PARTS, _MANY_PARTS = 2, 8
"""Modes. Past the first number, every failure is traced; at the second, each axis."""
_TOO_MANY_MODES = "there are more modes of failure than its share of the run can trace"
_EXACT = 0.02  # a misfit this small shows that the surrogate has the row's mode
_MISFIT = 0.3  # a failed scout whose margin the others foretell no better may be of a new mode
_STEPPED = 0.9  # with fewer distinct margins than this share of the rows, gradients are of no use
_ROUNDS, _LEAST_ROUNDS = 5, 2  # one round may agree with the surrogate by luck
_SETTLED = 0.003  # of the chance in doubt: the run's own noise is then the larger
_UNFITTED = 0.25  # of the same: the limit state then has corners, steps or ripples
_STARTS = 128  # for the design points: about as many as there are scouts
_POOL = 2048  # points of the surrogate, from which a round picks a few dozen
_FIRST_ERROR = 0.2  # of the margins' spread, until a round has measured it
_MEAN_TO_SPREAD = np.sqrt(np.pi / 2)  # of the sizes of normal errors
_ERROR_GROWTH = 1.5  # the power of the gap to the nearest row by which a cubic spline's error grows
_LEAST_ERROR = 1e-100  # a value over it still has a square
_UNCAPPED = 0.75  # of the weights: near the origin they are so large that any doubt would draw all
_TINY = 1e-300


@dataclass(frozen=True)
class LimitState:
    """A surrogate, with the errors that its forerunner made on rows that it had not seen."""

    surrogate: ResponseSurface | CutSets
    error: float
    gap: float
    """How far those rows were from the fitted ones."""
    reach: float
    """The largest normal score at which the model is known to run."""

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The (n,) values, and the same in units of their likely errors."""
        values, gaps = self.surrogate.predict(z)
        errors = self.error * (1 + (gaps / self.gap) ** _ERROR_GROWTH) / 2
        return values, values / errors.clip(_LEAST_ERROR)


def explore(pilot: Pilot, z: Array, margins: Array, rows: int) -> tuple[LimitState, Regions]:
    """Start from plain rows z, and spend about `rows` more. Many modes of failure may take more."""
    rng, runs, budget = pilot.rng, Runs(pilot, z, margins), pilot.budget
    pools = [slice(None), *(part.columns for part in pilot.integrand.segments if part.width > 1)]
    fewest = min(_FEWEST_SCOUTS, _SCOUTS_PER_DIMENSION * z.shape[1], budget // 2)
    runs.scout(max(int(_SCOUT_SHARE * rows), fewest))
    if not np.ptp(runs.margins) > 0:
        raise NotApplicable("the output is the same wherever it looked, so it shows no way")
    least, is_cut_short = int(_LEAST_ROUNDS_SHARE * rows), False
    cliffs = level_cliffs(runs, _usual_slope(runs.margins[: len(z)]), spare=2 * least)
    surrogate = fit(runs.z, runs.margins, pools, cliffs, None)
    if len(np.unique(margins)) > _STEPPED * len(margins):
        planes = _planes(runs, surrogate, spare=least)
        is_cut_short = len(planes) > 1 and runs.budget - least < cost_of_a_plane(z.shape[1])
        surrogate = fit(runs.z, runs.margins, pools, planes, surrogate)
    error = _FIRST_ERROR * surrogate.bend(runs.margins[: len(z)]).std()
    limit = LimitState(surrogate, error, np.sqrt(z.shape[1]), runs.reach)
    regions = regions_of(surrogate, _starts(runs), error, rng)
    each_round = min(max(rows - (budget - runs.budget), least), runs.budget) // _ROUNDS
    for done in range(1, _ROUNDS + 1):
        trials = _doubtful(limit, regions, each_round, rng)
        surrogate, limit = _improved(surrogate, runs, trials, pools)
        starts = np.vstack([regions.design_points, _starts(runs)])
        regions = regions_of(surrogate, starts, limit.error, rng)
        doubt = _share_in_doubt(limit, regions, rng)
        if done == 1 and doubt > _UNFITTED and (system := cut_sets_of(runs, rng)):
            return LimitState(system, ERROR, 1.0, runs.reach), system.regions()
        if (done >= _LEAST_ROUNDS and doubt < _SETTLED) or runs.budget < each_round:
            break
    if not len(runs.failed):
        raise NotApplicable("its search did not reach the event")
    strays = ~Planes.through(regions.design_points).account_for(runs.z)
    if is_cut_short and (strays & _misfitting(runs, surrogate)).any():
        raise OverBudget(_TOO_MANY_MODES)
    laws = replace(regions.laws, shares=shares_of(regions, surrogate, rng))
    return limit, Regions(regions.design_points, laws, are_rough=doubt > _UNFITTED)


def _usual_slope(plain: Array) -> float:
    """The margin's slope in the plain rows, of which a few may have fallen off a cliff.

    A margin that starts flat, as a product's does, must still rise to zero within reach.
    """
    spread = float(stats.iqr(plain, scale="normal"))
    return max(spread, float(np.median(np.abs(plain))) / FARTHEST) if spread else np.inf


def _improved(
    last: ResponseSurface, runs: Runs, trials: Array, pools: Sequence[slice]
) -> tuple[ResponseSurface, LimitState]:
    """Test the surrogate on new runs, and then fit it to them too."""
    expected, gaps = last.predict(trials)
    error = _MEAN_TO_SPREAD * np.abs(last.bend(runs.add(trials)) - expected).mean()
    surrogate = fit(runs.z, runs.margins, pools, last.planes, last)
    return surrogate, LimitState(surrogate, error, max(gaps.mean(), _TINY), runs.reach)


def _planes(runs: Runs, surrogate: ResponseSurface, spare: int) -> Planes:
    """Trace the failed rows that the surrogate did not foresee, or has no design point for."""

    def expected(z: Array) -> Array:
        return surrogate.predict(z)[0]

    known = Planes.through(design_points_of(surrogate, _starts(runs)))
    suspect = surrogate.misfits > np.where(known.account_for(runs.z), _MISFIT, _EXACT)
    failed, suspects = runs.failed, runs.z[suspect & (runs.margins > 0)]
    planes = traced(runs, suspects, surrogate.planes, expected, spare, _MANY_PARTS)
    # In a system of parts, a smooth surrogate may yet lose some that it seems to have.
    if len(planes) > _FEW_PARTS:
        planes = traced(runs, failed, planes, expected, spare, _MANY_PARTS)
    if len(planes) < _MANY_PARTS:
        return planes
    return traced(runs, failed, _with_every_axis(runs, planes, spare), expected, spare)


def _with_every_axis(runs: Runs, planes: Planes, spare: int) -> Planes:
    """Among many modes nearly every scout fails in a known one, which hides the others."""
    ends = axis_points(runs.z.shape[1], runs.reach)
    ends = ends[~planes.account_for(ends)]
    if runs.budget - spare < len(ends):
        raise OverBudget(_TOO_MANY_MODES)
    failed = ends[runs.add(ends) > 0] if len(ends) else ends
    planes = traced(runs, failed, planes, unforeseen, spare)
    if not planes.account_for(failed).all():
        raise OverBudget(_TOO_MANY_MODES)
    return planes


def _misfitting(runs: Runs, surrogate: ResponseSurface) -> Array:
    return np.asarray((runs.margins > 0) & (surrogate.misfits > _MISFIT))


def _starts(runs: Runs) -> Array:
    """The rows that failed, the oldest first since the scouts lie apart; then the nearest to it."""
    return np.asarray(runs.z[np.argsort(-runs.margins.clip(max=0), kind="stable")[:_STARTS]])


def _doubtful(limit: LimitState, regions: Regions, count: int, rng: np.random.Generator) -> Array:
    """Points drawn by their doubt, and by the root of their weight, to give small regions some."""
    z, weights = regions.sample(_POOL, rng)
    weights = weights.clip(max=np.quantile(weights, _UNCAPPED))
    doubts = np.sqrt(weights) / (1 + limit.predict(z)[1] ** 2)
    drawn = np.argsort(-doubts / rng.exponential(size=len(z)))[:count]
    return np.asarray(z[drawn].clip(-limit.reach, limit.reach))


def _share_in_doubt(limit: LimitState, regions: Regions, rng: np.random.Generator) -> float:
    z, weights = regions.sample(_POOL, rng)
    values, scores = limit.predict(z)
    doubted = weights @ special.ndtr(-np.abs(scores))
    return float(doubted / max(weights @ (values > 0), _TINY))
