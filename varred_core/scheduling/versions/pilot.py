"""Run all the versions on the same few rows, and choose the chain of them that pays best."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.models.coarsening import STRIDES, takes_fewer_steps
from varred_core.models.integrand import Batch
from varred_core.probing.facts import Facts
from varred_core.probing.survey import Survey
from varred_core.problems.failure_policy import OMIT
from varred_core.scheduling.race.trial_runner import TrialRunner
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES
from varred_core.scheduling.stages.stage import Stage
from varred_core.scheduling.stages.stopping import grow
from varred_core.scheduling.versions.accounts import Account, Ledger
from varred_core.scheduling.versions.allocation import Curves
from varred_core.scheduling.versions.lineup import LEAST_ROWS, Rung
from varred_core.scheduling.versions.term import (
    ROUNDING,
    Fence,
    Together,
    on_shared_draws,
    with_holes,
)

USUAL_ROWS, _MOST_ROWS = 16, 256
_LARGEST_SHARE, _USUAL_SHARE = 1 / 2, 1 / 32
_UNCORRELATED = 0.5
_WELL_COUPLED = 0.95
"""At a lower correlation, other ways to share the draws are tried."""
_STRETCHING_ROWS = 32
"""A slope from n rows is used only if it cuts a difference's variance 1 + this / n times. Those
rows count, and so hide its error. Differences grow with the output, so the few largest rows decide
it, and a needless slope cuts four times the 8 / n that it would among equal ones."""
_USUAL_RATE, USUAL_GAIN = 1.3, 12.0
"""Under a design and a fit. Only the last term gets the gain: a difference is mostly roughness."""
_TERM_HANDICAP = 1.25
"""Each term has its own pilot, scouts and margin for what it has not seen."""


@dataclass(frozen=True)
class JointPilot:
    rungs: list[Rung]
    together: Together
    stage: Stage
    account: Account
    batch: Batch
    """Its `own` are (rows, rungs, outputs)."""
    refitted: Mapping[int, Array] = field(default_factory=dict)
    """By place, the lines that more rows than its own have given."""

    @cached_property
    def outputs(self) -> Array:
        """(rungs, rows, outputs), of the rows in which no run was omitted."""
        assert self.batch.own is not None
        return self.batch.own[~np.isnan(self.batch.own).any(axis=(1, 2))].swapaxes(0, 1)

    @cached_property
    def lines(self) -> Array:
        """(rungs, 2, outputs): the offsets and the slopes that match each to the full model."""
        lines = (matching_line(own, self.outputs[0]) for own in self.outputs)
        return np.array([self.refitted.get(at, line) for at, line in enumerate(lines)])

    @cached_property
    def fence(self) -> Fence:
        return Fence.around(self.outputs[0])

    @cached_property
    def matched(self) -> Array:
        lines = self.lines
        return np.asarray(lines[:, :1] + lines[:, 1:] * self.outputs)

    def rematched(self, at: int, rows: Batch) -> "JointPilot":
        """With a rung's line fitted to these rows of the full model and itself."""
        assert rows.own is not None
        offsets, slopes = self.lines[at]
        is_wild = self.fence.is_passed_by(offsets + slopes * rows.own[:, 1]).any(axis=1)
        full, own = rows.own[~is_wild & ~np.isnan(rows.own).any(axis=(1, 2))].swapaxes(0, 1)
        return replace(self, refitted={at: matching_line(own, full)})

    def numbers(self, places: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.rungs[at].number for at in places)

    def failures(self, at: int) -> list[str]:
        """Why a rung failed, in each row where the full model did not."""
        assert self.batch.failures is not None
        rows = self.batch.failures[:, [0, at]].tolist()
        return [own.decode(errors="ignore") for full, own in rows if own and not full]

    def correlation(self, at: int) -> float:
        return _correlation(self.outputs[0][:, 0], self.outputs[at][:, 0])

    def follows(self, at: int) -> bool:
        """Whether a rung moves with the full model at all."""
        return abs(self.correlation(at)) >= _UNCORRELATED

    def mostly_agree(self, fine: int, coarse: int) -> bool:
        """Whether two rungs' matched first outputs are equal in most rows, and vary there."""
        ours, theirs = self.matched[[fine, coarse], :, 0]
        equal = ours[np.abs(ours - theirs) <= ROUNDING * np.abs(ours).max()]
        return bool(2 * len(equal) > len(ours) and np.ptp(equal))

    def curves(self, chain: Sequence[int], *, has_thresholds: bool) -> Curves:
        """Of the terms of a chain of rungs, as shares of the full model's squared error."""
        outputs, costs = self.matched, self.account.ledger.costs
        terms = [outputs[a] - outputs[b] for a, b in itertools.pairwise(chain)] + [
            outputs[chain[-1]]
        ]
        shares = np.nan_to_num(np.var(terms, axis=1) / outputs[0].var(axis=0), nan=1.0)
        # Two outputs lie on opposite sides of a threshold as often as they are far apart.
        shares = (np.sqrt(shares) if has_thresholds else shares).mean(axis=1)
        # The full model's own gain is measured later, when it can still take over.
        shares[-1] /= USUAL_GAIN if len(chain) > 1 else np.sqrt(USUAL_GAIN)
        own = np.array([costs[self.rungs[at].number] for at in chain])
        rows, rates = np.full((2, len(chain)), [[self.stage.rows], [_USUAL_RATE]])
        return Curves(rows, shares, rates, own + np.append(own[1:], 0))

    def best_chain(self, budget: float, *, has_thresholds: bool) -> tuple[int, ...]:
        """The places of the rungs to keep, the full model's first."""

        def squared_error(chain: tuple[int, ...]) -> float:
            curves = self.curves(chain, has_thresholds=has_thresholds)
            if (more := curves.once_begun(budget)) < 0:
                return np.inf
            return curves.reach(more) * _TERM_HANDICAP ** len(chain)

        others = range(1, len(self.rungs))
        subsets = (itertools.combinations(others, size) for size in range(len(self.rungs)))
        return min(((0, *kept) for kept in itertools.chain(*subsets)), key=squared_error)


def run_pilot(
    rungs: list[Rung], facts: Facts, request: Request, ledger: Ledger
) -> JointPilot | None:
    """None if the budget has no room for it."""
    account = Account(ledger, tuple(rung.number for rung in rungs), "versions")
    room = min(ledger.left(), facts.horizon) / account.cost
    rows = np.clip(_USUAL_SHARE * min(room, facts.plain_evaluations()), USUAL_ROWS, _MOST_ROWS)
    if (rows := int(min(rows, _LARGEST_SHARE * room))) < LEAST_ROWS:
        return None
    account.allow(room)
    together = on_shared_draws(rungs)
    survey = Survey(together, account.evaluator, facts.survey.batch)
    stage = begun(replace(facts, survey=survey, variables=()), request, rows)
    if not grow(stage, rows) or (kept := stage.kept()) is None:
        return None
    omits = facts.systems[0].probed.problem.on_failure == OMIT
    pilot = JointPilot(
        rungs, together, stage, account, with_holes(kept.batch) if omits else kept.batch
    )
    if pilot.outputs.shape[1] < LEAST_ROWS:
        return None
    for at in range(1, len(together.systems)):
        pilot = _best_coupled(pilot, at, omits=omits)
    return pilot


def begun(facts: Facts, request: Request, rows: float) -> Stage:
    """A stage for at least so many rows, under the first design and with no race."""
    integrand, runner = facts.integrand, TrialRunner(facts, facts.survey.evaluator, {})
    runner.may_fit = request.is_free
    is_designed = request.is_free and integrand.dimension and rows >= LEAST_REPLICATES
    plan = (
        runner.first_design(request.registry) if is_designed else Plan(integrand, keeps_points=True)
    )
    return runner.start(plan, "first rows")


def _best_coupled(pilot: JointPilot, at: int, *, omits: bool) -> JointPilot:
    full, rung, ledger = pilot.rungs[0], pilot.rungs[at], pilot.account.ledger
    assert pilot.batch.points is not None
    assert pilot.batch.own is not None
    best, account = pilot, Account(ledger, (rung.number,), f"coupling {rung.number}")
    for stride in STRIDES[1:] if takes_fewer_steps(rung.model, full.model) else ():
        is_affordable = len(pilot.batch) * account.cost <= ledger.left() / len(STRIDES) / 2
        if best.correlation(at) > _WELL_COUPLED or not is_affordable:
            break
        rungs = [replace(each, stride=stride) if each is rung else each for each in pilot.rungs]
        together, own = Together(rungs), pilot.batch.own.copy()
        again = account.evaluator.evaluate(together.among([at]), pilot.batch.points)
        own[:, at : at + 1] = (with_holes(again) if omits else again).own
        other = replace(pilot, rungs=rungs, together=together, batch=replace(pilot.batch, own=own))
        best = max(best, other, key=lambda each: each.correlation(at))
    return best


def matching_line(own: Array, full: Array) -> Array:
    centred = own - own.mean(axis=0)
    slopes = np.nan_to_num((centred * full).mean(axis=0) / own.var(axis=0), posinf=0, neginf=0)
    by_luck = 1 + _STRETCHING_ROWS / len(own)
    is_worth_it = (full - own).var(axis=0) > by_luck * (full - slopes * own).var(axis=0)
    slopes = np.where(is_worth_it, slopes, 1.0)
    # The median leaves whole numbers whole.
    return np.array([np.quantile(full - slopes * own, 0.5, axis=0, method="lower"), slopes])


def _correlation(first: Array, second: Array) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0
