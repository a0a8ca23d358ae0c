"""Does a row's result depend on the other rows of its batch?

A batch is run whole, and again in two halves. If they give the same results, the rows are
apart. If not, the cause is either the other rows, or draws that the points do not cover.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from varred_core.arrays import Array
from varred_core.errors import ModelError, OverBudget, ProblemError
from varred_core.evaluation.block_size import block_rows
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.probing.agreement import repeats_to_trust, same_rows
from varred_core.probing.experiments import signal
from varred_core.probing.independence.one_draw import one_draw_moves_several_rows
from varred_core.probing.probed import ProbedModel, probe_allowance

# The first size is cheap, yet more than a regression can fit exactly. The second shows a trimming
# of 1% of the rows.
_CHEAP_SIZE, _FULL_SIZE = 16, 128
_FEWEST_ROWS = 4  # halves are then even, for models that pair their own draws
_COST_PER_ROW = 2  # each is run in its batch, and in half of it
_SHARE, _SHARE_IF_UNTESTED = 1 / 60, 1 / 8  # of `n`; the latter if no row has been run twice yet
_SHARE_IN_DOUBT = 2 / 3  # of the budget, for a model that has shown something odd
# Noise that rows share is sought in some calls with copies of one point. Missing it would make the
# interval far too narrow, so this gets a larger share of `n`.
_CALLS, _FEWEST_COPIES, _MOST_COPIES, _SHARE_FOR_COPIES = 6, 7, 64, 1 / 25
_SIGNIFICANCE = 1e-4  # how often independent rows are taken to share noise
_LARGER = 16  # times the rows, for a model that has failed on a small batch


def with_rows_apart(probed: ProbedModel, evaluator: Evaluator) -> ProbedModel:
    """The same, with the evidence if a vectorized model's rows interact."""
    if not probed.vectorized or probed.interaction:
        return probed
    rows = _affordable(_FULL_SIZE, _SHARE, probed, evaluator)
    if not probed.replayed:
        cheap = _affordable(_CHEAP_SIZE, _SHARE_IF_UNTESTED, probed, evaluator)
        rows = max(rows, cheap, _FEWEST_ROWS)
    with suppress(OverBudget):
        if rows and (explained := _Probe(probed, evaluator).explain_any_change(rows)):
            return explained
    return probed


def _affordable(size: int, share: float, probed: ProbedModel, evaluator: Evaluator) -> int:
    cost = _COST_PER_ROW * min(size, block_rows(probed.model, 2**30))
    rows = probe_allowance(evaluator, cost, share) // _COST_PER_ROW
    return rows - rows % _FEWEST_ROWS


@dataclass(frozen=True)
class _Probe:
    probed: ProbedModel
    evaluator: Evaluator

    def explain_any_change(self, rows: int) -> ProbedModel | None:
        """None if the halves give the same by themselves; else the model, with what is known."""
        points = self._random_points(rows)
        whole = self._run_or_fail(points)
        if whole is None:
            # The same rows are among them, so a row that is at fault fails again.
            self._run(Points.join([points, self._random_points((_LARGER - 1) * rows)]))
            return self._interacting("it fails on small batches", _LARGER * rows)
        # Halves that are as unlike as can be, in another order, show it even in an indicator.
        for half in np.split(np.argsort(signal(whole))[::-1], 2):
            apart = self._run_or_fail(points[half])
            if apart is None:
                return self._interacting("it fails on half of a batch that it can run", rows)
            if not same_rows(whole, apart, half):
                is_exact = self._gives(points[half], apart) and self._gives(points, whole)
                evidence = "a row gives another result in another batch"
                return self._interacting(evidence, rows) if is_exact else self._noisy(points[:1])
        return None

    def _noisy(self, point: Points) -> ProbedModel:
        """The model has draws beyond the points. Does one of them reach several rows?"""
        if self.probed.repeatable and one_draw_moves_several_rows(self.probed, self.evaluator):
            return self._interacting("one draw moves several rows")
        allowed = probe_allowance(self.evaluator, _CALLS * _MOST_COPIES, _SHARE_FOR_COPIES)
        copies = point[np.zeros(max(allowed // _CALLS - 1, _FEWEST_COPIES) | 1, int)]
        if self.evaluator.budget.grant_pilot(_CALLS * len(copies)) < _CALLS * len(copies):
            return self.probed
        calls = []
        for _ in range(_CALLS):
            if (batch := self._run_or_fail(copies)) is None:
                return self._interacting("it fails on an odd number of rows")
            calls.append(signal(batch))
        is_shared = _vary_by_call(np.array(calls))
        return self._interacting("its rows share some noise") if is_shared else self.probed

    def _gives(self, points: Points, batch: Batch) -> bool:
        """Whether these points give this batch, whatever is drawn beyond them."""
        return all(same_rows(batch, self._run(points)) for _ in range(repeats_to_trust(batch)))

    def _interacting(self, evidence: str, rows: int = 2) -> ProbedModel:
        return replace(self.probed, interaction=evidence, least_batch=rows)

    def _random_points(self, rows: int) -> Points:
        return Points.random(self.evaluator.rng("interaction"), rows, self.probed.model.dimension)

    def _run_or_fail(self, points: Points) -> Batch | None:
        try:
            return self._run(points)
        except (ModelError, ProblemError):
            return None

    def _run(self, points: Points) -> Batch:
        """One call, with fresh draws beyond the points."""
        if self.evaluator.budget.grant(len(points), _SHARE_IN_DOUBT) < len(points):
            raise OverBudget("the probe needs more evaluations than the run can spare")
        seed = self.evaluator.stream("interaction")
        return self.evaluator.in_one_call(self.probed.model, points, seed)


def _vary_by_call(values: Array) -> bool:
    """Whether the (calls, rows) values differ more between calls than within them.

    This is Kruskal and Wallis's analysis of variance on ranks, so tails and units do not matter.
    """
    return bool(np.ptp(values) > 0 and stats.kruskal(*values).pvalue < _SIGNIFICANCE)
