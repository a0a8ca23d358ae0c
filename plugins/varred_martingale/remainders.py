"""Judge rival stand-ins by how much they explain of what is not yet explained."""

import numpy as np

from varred_core import Array

_LEAST_GAIN = 1.15
"""A feature that was searched for, and gains less, is not worth its time."""
_COLLINEAR = 1e-13  # of the columns' squares: a combination with less is only rounding


class Remainder:
    """What a least-squares fit on some (rows, k) known columns leaves of a target, at length 1."""

    def __init__(self, target: Array, known: Array) -> None:
        self._basis = np.linalg.qr(np.column_stack([np.ones(len(target)), known]))[0]
        left = self.of(target)
        self.target = left / (np.linalg.norm(left) or 1.0)
        self.share = left.var() / (target.var() or 1.0)

    def of(self, columns: Array) -> Array:
        """What the same fit leaves of other columns."""
        return np.asarray(columns - self._basis @ (self._basis.T @ columns))

    def left_by(self, rivals: Array) -> Array:
        """The share of it that each of several (rivals, rows, k) sets of columns leaves."""
        rivals = self.of(rivals)
        grams, moments = rivals.mT @ rivals, self.target @ rivals
        ridges = _COLLINEAR * np.linalg.trace(grams) + np.finfo(float).tiny
        grams += ridges[:, None, None] * np.eye(moments.shape[1])
        slopes = np.linalg.solve(grams, moments[:, :, None])[:, :, 0]
        return np.asarray(1 - np.vecdot(moments, slopes))


def is_worthwhile(left: float, rows: int, parameters: int) -> bool:
    """By Akaike's forecast of the share that would be left in new rows."""
    return bool(left * np.exp(2 * parameters / rows) * _LEAST_GAIN < 1)
