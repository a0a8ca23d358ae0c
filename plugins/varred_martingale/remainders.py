"""Judge rival stand-ins by how much they explain of what is not yet explained."""

import numpy as np

from varred_core import Array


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
        inverses = np.linalg.pinv(rivals.mT @ rivals, hermitian=True)
        moments = self.target @ rivals
        return np.asarray(1 - np.einsum("ri,rij,rj->r", moments, inverses, moments))
