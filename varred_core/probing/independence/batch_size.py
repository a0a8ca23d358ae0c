"""Choose the batch size for a model whose rows depend on each other.

Larger batches have less bias, but fewer of them fit the budget. Batches of 16, 64, 256, ... rows
are compared with their own quarters, until the bias of the size chosen is known to be small beside
the interval that the run will give, or the pilots' budget is spent.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.budget import UNLIMITED, floor_power_of_two
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.goal import Goal
from varred_core.laws.points import Points
from varred_core.models.batches import LEAST_BATCHES, PARTS, BatchMeans, SplitBatches, mean_of
from varred_core.models.integrand import Integrand
from varred_core.probing.independence.batch_bias import BatchBias
from varred_core.probing.pairing import contrast_of
from varred_core.probing.probed import Finding, ProbedModel

_SMALLEST = 16  # its quarters are still even, for a model that pairs its own draws
_AMPLE = 2**14  # rows that dwarf the cost of a call; only bias calls for more
_TIMED = 2**11  # rows that show the pace of a large batch
_MOST_ROWS, _MOST_VALUES = 2**18, 2**23  # in a batch, to bound its time and its memory
_FEWEST_BATCHES, _ENOUGH_BATCHES = 8, 32  # Student's t widens the interval by 21% and by 4%
_FEWEST_SPLITS, _ENOUGH_SPLITS = 4, 16  # to measure a shift: for a rough figure, and a good one
_SPLITS_SHARE = 1 / 6  # of the run's evaluations, for the splits of one size
_REACH = 16  # a bias is foretold for batches up to this many times as large as those measured
# As shares of the half-width: a 95% interval still covers 94% and 90% of the time.
_NEGLIGIBLE, _TOLERABLE = 1 / 6, 1 / 3
_ROUNDING = 1e-12  # a shift this small, relative to the mean or the rows, is only rounding


def in_batches(systems: Sequence[ProbedModel], evaluator: Evaluator) -> list[ProbedModel]:
    """The systems as they are, or, if the rows of one interact, all in batches of one size."""
    if not any(system.interaction for system in systems):
        return list(systems)
    rows = contrast_of([system.model for system in systems])
    size, bias = _measure(rows, max(system.least_batch for system in systems), evaluator)
    batched = [_batched(system, size, evaluator) for system in systems]
    verdict = _Outlook.of(rows, evaluator).verdict(bias, size)
    return [
        replace(after, findings=(*after.findings, _finding(before, size, *verdict)))
        if before.interaction
        else after
        for before, after in zip(systems, batched, strict=True)
    ]


def _measure(rows: Integrand, least: int, evaluator: Evaluator) -> tuple[int, BatchBias | None]:
    """The batch size, and what is known of the bias."""
    bias, split = None, max(_SMALLEST, floor_power_of_two(least))
    while True:
        outlook = _Outlook.of(rows, evaluator)
        size = outlook.best_size(bias, least)
        is_known = bias is not None and _SMALLEST < bias.size >= size / _REACH
        if split > outlook.largest or (is_known and outlook.is_within(bias, size, _TOLERABLE)):
            return size, bias
        splits = SplitBatches(rows, split)
        wanted = min(_ENOUGH_SPLITS * splits.evaluations, _SPLITS_SHARE * evaluator.budget.left())
        count = evaluator.budget.grant_pilot(wanted) // splits.evaluations
        if count < _FEWEST_SPLITS:
            return size, bias
        try:
            is_first = bias is None
            bias = BatchBias.measured(split, evaluator.sample(splits, count)[0].values, bias)
            if is_first and evaluator.budget.clock.finds(
                lambda: evaluator.budget.goal.seconds is not None
            ):
                _time_a_large_batch(rows, evaluator)
        except (ModelError, ProblemError):  # too few rows, perhaps; a real fault will come again
            bias, least = None, PARTS * split
        split *= PARTS


def _time_a_large_batch(rows: Integrand, evaluator: Evaluator) -> None:
    """Small batches are mostly overhead, and would make the time left seem too short."""
    size = min(_Outlook.of(rows, evaluator).largest, _TIMED)
    points = Points.random(evaluator.rng("batch timing"), size, rows.dimension)
    evaluator.in_one_call(rows, points, evaluator.stream("batch timing"))


@dataclass(frozen=True)
class _Outlook:
    """What the run can be expected to do with batches of each size."""

    goal: Goal
    rows: int
    """How many rows of the model the budget has left."""
    largest: int

    @classmethod
    def of(cls, model: Integrand, evaluator: Evaluator) -> "_Outlook":
        rows = evaluator.budget.grant(UNLIMITED) // model.evaluations
        width = max(model.dimension, model.footprint, 1)
        largest = min(rows / _FEWEST_BATCHES, _MOST_ROWS, max(_MOST_VALUES / width, _SMALLEST))
        return cls(evaluator.budget.goal, rows, max(floor_power_of_two(largest), 2))

    def best_size(self, bias: BatchBias | None, least: int) -> int:
        """The smallest efficient size whose bias is negligible, or else the largest that fits."""
        size = self.largest
        if bias is not None:
            needed = self._batches_needed(bias.own_spread, bias)
            # Beyond this size, the noise that the rows share is most of what is left.
            balanced = np.nan_to_num((bias.own_spread / bias.common_spread) ** 2, nan=_AMPLE).min()
            efficient = min(needed / _ENOUGH_BATCHES, balanced, self.rows / _ENOUGH_BATCHES, _AMPLE)
            size = min(floor_power_of_two(max(efficient, _SMALLEST)), self.largest)
            while size < self.largest and not self.is_within(bias, size, _NEGLIGIBLE):
                size *= 2
        return max(size, min(least, floor_power_of_two(self.rows / 2)))

    def is_within(self, bias: BatchBias | None, size: int, share: float) -> bool:
        """Whether the bias is known to be within that share of the half-width."""
        return bias is not None and bool((self._excess(bias, size) <= share).all())

    def verdict(self, bias: BatchBias | None, size: int) -> tuple[str, bool]:
        """What to say of the bias, and whether it spoils the interval."""
        if self.is_within(bias, size, _TOLERABLE):
            return "The answer no longer moves with the batch size.", False
        remedy = "Allow more evaluations or time." if size < _MOST_ROWS else "It may have no limit."
        if bias is not None and bias.size > _SMALLEST:
            worst = self._excess(bias, size).argmax()
            if bias.shift[worst] > bias.shift_margin[worst]:
                return (
                    f"The answer still moves with the batch size (by {bias.shift[worst]:.2g} from "
                    f"{bias.size // PARTS:,} rows to {bias.size:,}), so the interval may miss "
                    f"what ever larger batches would give. {remedy}"
                ), True
        return f"It cannot be told whether the answer still moves with that size. {remedy}", True

    def _excess(self, bias: BatchBias, size: int) -> Array:
        """The bias, with a standard error added, as a share of the half-width to expect."""
        spread = bias.spread(size)
        batches = min(max(self._batches_needed(spread, bias), LEAST_BATCHES), self.rows / size)
        half_width = self._quantile(batches - 1) * spread / np.sqrt(max(batches, 1))
        is_rounding = bias.shift <= _ROUNDING * np.maximum(np.abs(bias.mean), bias.row_spread)
        return np.where(is_rounding, 0.0, bias.bias(size, margins=0.5) / half_width)

    def _batches_needed(self, spread: Array, bias: BatchBias) -> float:
        """How many batches with this spread meet the tolerance; infinitely many without one."""
        tolerance = self.goal.tolerance(np.abs(bias.mean) + bias.mean_margin, np.ones(1))
        needed = (self._quantile(np.inf) * spread / tolerance) ** 2
        return float(np.where(tolerance > 0, needed, np.inf).max())

    def _quantile(self, degrees: float) -> float:
        return float(special.stdtrit(max(degrees, 1), (1 + self.goal.confidence) / 2))


def _batched(system: ProbedModel, size: int, evaluator: Evaluator) -> ProbedModel:
    """What is declared of single rows says nothing of batches, so it is set aside."""
    assert not isinstance(system.model, BatchMeans)
    model, problem = BatchMeans(system.model, size), copy.copy(system.problem)
    problem.auxiliary, problem.monotone = (), None
    has_room = evaluator.budget.left() >= 2 * model.evaluations
    batch = evaluator.sample(model, 1)[0] if has_room else mean_of(system.batch)
    return replace(system, problem=problem, model=model, batch=batch, interaction=None)


def _finding(system: ProbedModel, size: int, verdict: str, unreliable: bool) -> Finding:
    message = (
        f"The rows of a batch depend on each other: {system.interaction}. So the independent "
        f"units are whole calls with {size:,} rows, and no technique or auxiliary applies. "
        f"{verdict}"
    )
    if seeding := next(
        (found for found in system.findings if found.code == "constant-output"), None
    ):
        message += (
            " Every call also draws the same numbers: unless those are meant as fixed data, the "
            f"interval leaves out their noise, and cannot be trusted. {seeding.message}"
        )
    elif system.problem.inputs is not None:
        message += " If the model is meant for one row at a time, make it return float(...)."
    return Finding("rows-interact", message, unreliable or seeding is not None)
