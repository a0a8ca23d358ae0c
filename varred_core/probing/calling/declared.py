"""How a model with declared inputs wants to be called: with batches, or one row at a time.

A model that returns a value for each row of a batch is always given batches. Any other is given
single rows. An ordinary model of either kind shows which it is in four evaluations.
"""

import math
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.declared import Calling
from varred_core.models.inputs import Inputs
from varred_core.models.integrand import Batch
from varred_core.probing.calling.attempts import RESERVE, Call, Caller, Rows, count_of, row_of
from varred_core.probing.calling.statistic_or_row import FOR_A_STATISTIC, with_reading_stated
from varred_core.probing.probed import ProbedModel
from varred_core.problems.problem import Problem

_FEW = 250  # evaluations, below which the probe of repeatability runs the batch's last row for us
_LARGER_BATCH = 64  # enough rows for a regression across them, if two are not


def probe_declared(problem: Problem, evaluator: Evaluator) -> ProbedModel:
    caller = Caller(problem, Inputs.of(problem), evaluator)
    # With as many rows as an input has elements, x[0] + x[1] would pass for a value for each row.
    lengths = {length for law in caller.inputs.laws.values() for length in law.shape}
    count = min(set(range(2, len(lengths) + 3)) - lengths)
    points = caller.draw(count)
    rows = caller.rows_at(points)
    if evaluator.budget.left() < count + RESERVE:
        return _from_one_row(caller, row_of(rows, 0))
    many = caller.call(rows, Calling.BATCH)
    if many.probed is None:
        probed = _without_small_batches(caller, rows, many)
    else:
        probed = _from_batch(caller, rows, many, many.probed)
    if (
        probed.interaction
        or (evaluator.budget.goal.n or math.inf) >= _FEW
        or not caller.can_spare(1)
    ):
        return probed
    if probed.vectorized and not probed.replayed:
        return probed
    at = _largest_first(probed.batch)[-1]
    last_row = replace(probed.batch[at : at + 1], points=points[at : at + 1])
    return replace(probed, last_row=last_row)


def probe_row_by_row(problem: Problem, evaluator: Evaluator) -> ProbedModel:
    """One call of a model that is known to take one row's values."""
    caller = Caller(problem, Inputs.of(problem), evaluator)
    call = caller.call(caller.rows_at(caller.draw(1)), Calling.SCALAR)
    if call.probed is None:
        assert call.error is not None
        raise call.error
    return call.probed


def _from_one_row(caller: Caller, row: Rows) -> ProbedModel:
    """With no evaluations to spare, take whichever way of passing a single row works."""
    as_array = caller.call(row, Calling.BATCH_OF_ONE)
    as_values = as_array if as_array.probed else caller.call(row, Calling.SCALAR)
    if as_values.probed is None:
        raise _most_telling(as_array, as_values)
    return as_values.probed


def _from_batch(caller: Caller, rows: Rows, many: Call, probed: ProbedModel) -> ProbedModel:
    """Run the batch's rows again by themselves."""
    batch = probed.batch
    targets = probed.model.parser.targets
    is_one_for_all = np.array([target.base in many.numbers for target in targets])
    is_frugal = len(batch) > 2 or (caller.evaluator.budget.goal.n or math.inf) < _FEW
    for at in _largest_first(batch)[: 1 if is_frugal else None]:
        if not caller.can_spare(1):
            break
        alone = caller.call(row := row_of(rows, at), Calling.BATCH)
        is_misshapen = not isinstance(alone.error, ModelError) and not alone.has_targets_of(batch)
        if is_misshapen and caller.can_spare(2 * len(batch)):
            # Perhaps the result only happened to be as long as the batch.
            doubled = {name: np.concatenate([values, values]) for name, values in rows.items()}
            if not (twice_as_many := caller.call(doubled, Calling.BATCH)).has_targets_of(batch):
                return _without_small_batches(caller, doubled, twice_as_many)
        moved = alone.differences(batch, slice(at, at + 1))
        if moved.any() and (moved <= is_one_for_all).all():
            return _without_small_batches(caller, rows, many)
        if moved.any():
            # Noise or a memory would explain that too, and later probes look for those.
            if caller.reproduces(rows, many) and caller.reproduces(row, alone):
                return replace(probed, interaction="a row by itself gives another result")
            return replace(probed, replayed=False)
        probed = replace(probed, replayed=True)
    return probed


def _without_small_batches(caller: Caller, rows: Rows, many: Call) -> ProbedModel:
    """The model is for one row's values, or needs more rows, or is for an array of one row."""
    row = row_of(rows, 0)
    as_values = caller.call(row, Calling.SCALAR)
    if as_values.probed is not None:
        return with_reading_stated(caller, rows, many, as_values)
    # An output for each row, but of the wrong kind or length, is an error whatever one row gives.
    if many.numbers or isinstance(many.error, ModelError):
        as_array = caller.call(row, Calling.BATCH_OF_ONE)
        if as_array.probed is not None:
            return with_reading_stated(caller, rows, many, as_array)
    if not many.numbers and caller.can_spare(4 * _LARGER_BATCH):
        # The same rows are among them, so a row that is at fault fails again.
        more = caller.rows_at(caller.draw(_LARGER_BATCH - count_of(rows)))
        larger = {name: np.concatenate([rows[name], more[name]]) for name in rows}
        if probed := caller.call(larger, Calling.BATCH).probed:
            evidence = "it fails on small batches"
            return replace(probed, interaction=evidence, least_batch=_LARGER_BATCH)
    if many.numbers and isinstance(as_values.error, ModelError):
        raise ProblemError(
            "The model returns one result for many rows, and fails on one. Return a value for "
            f"each row. {FOR_A_STATISTIC}\n{as_values.error}"
        )
    raise _most_telling(many, as_values)


def _largest_first(batch: Batch) -> Array:
    """The rows in the order of what they can show: a payoff of zero shows little."""
    return np.argsort(-np.abs(batch.values[:, 0]))


def _most_telling(as_arrays: Call, as_values: Call) -> Exception:
    """The error of the way of calling that the model seems to be written for."""
    assert as_values.error is not None
    if as_arrays.error is None:
        return as_values.error
    if isinstance(as_arrays.error, ProblemError):  # it ran, so it takes arrays
        return as_arrays.error if isinstance(as_values.error, ModelError) else as_values.error
    signs = "truth value of an array", "to Python scalar", "values to unpack", "is out of bounds"
    wants_values = any(sign in str(as_arrays.error) for sign in signs)
    return as_values.error if wants_values else as_arrays.error
