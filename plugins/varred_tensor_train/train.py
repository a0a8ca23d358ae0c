"""Build a tensor train in one sweep over the inputs, from few values of the target.

After input j, the target is a sum of r functions of the inputs so far, whose coefficients depend on
the later ones. Its values at r well-chosen beginnings of a point therefore tell all the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from varred_core import Array
from varred_tensor_train.bases import Basis, Target, leading_functions, pivots, scattered

_SPARE_ENDINGS, _MOST_ENDINGS = 16, 80
"""Random values of the later inputs. To show all the functions, they must far outnumber them."""
_MOST_RANK = 32
_CACHED_ROWS = 2048
_INPUT_COST = 60.0  # nominal nanoseconds to find an input's place among the knots


@dataclass(frozen=True)
class Train:
    bases: Sequence[Basis]
    cores: Sequence[Array]
    """(r m, r'): from the r functions so far, each times an input's m splines, to the next r'."""

    @property
    def rank(self) -> int:
        return int(max(core.shape[1] for core in self.cores))

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""
        return float(sum(_INPUT_COST + len(core) + core.size / 10 for core in self.cores))

    @cached_property
    def mean(self) -> float:
        return float(self._product([basis.means[:, None] for basis in self.bases])[0])

    def __call__(self, z: Array) -> Array:
        pieces = (z[start : start + _CACHED_ROWS].T for start in range(0, len(z), _CACHED_ROWS))
        return np.concatenate(
            [
                self._product(
                    [basis(scores) for basis, scores in zip(self.bases, piece, strict=True)]
                )
                for piece in pieces
            ]
        )

    def _product(self, splines: Sequence[Array]) -> Array:
        """From the (m, n) values of each input's splines."""
        so_far = np.ones_like(splines[0][:1])
        for values, core in zip(splines, self.cores, strict=True):
            products = so_far[:, None] * values
            so_far = core.T @ products.reshape(len(core), -1)
        return np.asarray(so_far[0])


def cross(
    target: Target, bases: Sequence[Basis], tolerance: float, rows: int, rng: np.random.Generator
) -> Train:
    """Where so many rows cannot show all the functions, it keeps the leading ones."""
    beginnings, weights, at_beginnings = np.empty((1, 0)), np.ones(1), np.ones((1, 1))
    cores: list[Array] = []
    for done, basis in enumerate(bases, 1):
        later = len(bases) - done
        candidates = _joined(beginnings, basis.nodes[:, None])
        affordable = max(rows // (later + 1) // len(candidates), 1)
        count = min(len(candidates) + _SPARE_ENDINGS, _MOST_ENDINGS, affordable) if later else 1
        rows -= count * len(candidates)
        endings = scattered(count, later, rng)
        values = target(_joined(candidates, endings)).reshape(len(candidates), -1)
        at_candidates = np.kron(at_beginnings, basis.at_nodes)
        coefficients = np.linalg.solve(at_candidates, values)
        if not later:
            return Train(bases, [*cores, coefficients])
        cores.append(
            leading_functions(coefficients, np.ones(len(values)), tolerance)[:, :_MOST_RANK]
        )
        functions, weights = at_candidates @ cores[-1], np.outer(weights, basis.weights).ravel()
        chosen = pivots(functions * weights[:, None])
        beginnings, weights, at_beginnings = candidates[chosen], weights[chosen], functions[chosen]
    raise ValueError("A train needs at least one input.")


def _joined(beginnings: Array, endings: Array) -> Array:
    """Each beginning with each ending."""
    columns = beginnings.T.repeat(len(endings), axis=1), np.tile(endings.T, len(beginnings))
    return np.vstack(columns).T
