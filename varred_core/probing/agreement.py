"""Compare what a model gave for the same rows in two calls."""

import numpy as np

from varred_core.arrays import Array
from varred_core.models.integrand import Batch

# Batches of other sizes may be summed in another order, or solved to another last digit.
_SHARE_OF_RANGE = 1e-5
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-12
_REPEATS_IF_COARSE = 4


def same_rows(first: Batch, second: Batch, rows: Array | slice = slice(None)) -> bool:
    """Whether `second` repeats those rows of `first`, but for rounding."""
    return not differences(first, second, rows).any()


def differences(first: Batch, second: Batch, rows: Array | slice = slice(None)) -> Array:
    """(rows, targets): where `second` departs from those rows of `first`."""
    before, after = before_threshold(first), before_threshold(second)
    allowed = _SHARE_OF_RANGE * np.ptp(before, axis=0) + rounding_of(before)
    return np.asarray(np.abs(before[rows] - after) > allowed)


def rounding_of(values: Array) -> Array:
    """For each column, the error that arithmetic in its precision may leave."""
    is_single = (values == values.astype(np.float32)).all(axis=0) & (values % 1 != 0).any(axis=0)
    relative = np.where(is_single, _SINGLE_ROUNDING, _DOUBLE_ROUNDING)
    return np.asarray(relative * np.abs(values).max(axis=0))


def is_coarse(values: Array) -> bool:
    """Whether these take so few values that they may stay the same, or agree, by chance."""
    are_counts = not (values % 1).any() and np.abs(values).max() < 2**53
    return are_counts or len(np.unique(values)) < len(values) / 4


def repeats_to_trust(batch: Batch) -> int:
    """How often a batch must come out the same, to show that no noise is behind it."""
    return _REPEATS_IF_COARSE if is_coarse(before_threshold(batch)) else 1


def before_threshold(batch: Batch) -> Array:
    """The targets; under a threshold, with the margin in place of the indicator."""
    if batch.margin is None:
        return batch.values
    return np.column_stack([batch.margin, batch.values[:, 1:]])
