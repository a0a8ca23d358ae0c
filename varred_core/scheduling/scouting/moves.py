"""Where the first scouts go: far out in many tails at once, and along sums of them."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from varred_core.arrays import Array
from varred_core.models.integrand import Integrand

_DEEP = 0.01
"""The chance of a scout's tail, times the rows: deep enough for a sum that lies at an angle."""

_CLOSE = 0.9  # as a cosine: a scout along one finds what lies along the other
_SEQUENCE = 8  # draws of one source, from which they are taken to be alike
_ALIKE = 4  # times a lone tail's chance, for all of theirs together: none lies at an angle

Move = tuple[Array, bool]
"""In normal scores, and zero where it keeps to a usual row; and whether it is along a sum."""


class Moves:
    """For a stage of so many rows of this model."""

    def __init__(self, model: Integrand, rows: int) -> None:
        self._model, self._rows, self._depth = model, rows, -special.ndtri(_DEEP / rows)

    def first(self, count: int, slopes: Array, rng: np.random.Generator) -> list[Move]:
        """So many moves, each to be made both ways. `slopes` are those of the first target."""
        dimension = self._model.dimension
        spans = [np.arange(dimension)[part.columns] for part in self._model.segments]
        sequences = [span for span in spans if len(span) >= _SEQUENCE]
        loose = np.setdiff1d(np.arange(dimension), np.concatenate([[], *sequences]))
        uphill = on_axes(loose, np.where(slopes < 0, -self._depth, self._depth))
        room = max(count - 1 - bool(len(loose)), 1)
        in_turn = [
            sum(map(self._in_turn, sequences[at::room]), np.zeros(dimension)) for at in range(room)
        ]
        totals = [on_axes(span, np.ones(dimension)) for span in (*sequences, loose)]
        every_tail = sum(in_turn, uphill)
        signs = rng.choice([-1, 1], (count, dimension))
        moves = [
            *((move, False) for move in (uphill, *in_turn) if move.any()),
            *self._along([slopes, *totals[:-1]]),
            *((move, False) for move in _parted(uphill, 0)),
            # By the lowest bit, a sequence's draws would all go one way.
            *((move, False) for move in _parted(every_tail - uphill, 1)),
            *self._along(totals[-1:]),
            *((move, False) for move in signs * every_tail),
        ]
        return _distinct(moves)[:count]

    def _in_turn(self, span: Array) -> Array:
        """A sequence's draws go up and down in turn, so that their sums stay usual.

        Any of them may set an event off, so they share one chance between them.
        """
        depth = -special.ndtri(_DEEP / self._rows * _ALIKE / len(span))
        return on_axes(span, np.where(np.arange(self._model.dimension) % 2, -depth, depth))

    def _along(self, directions: list[Array]) -> list[Move]:
        return [(self.to_depth(each), True) for each in directions if np.count_nonzero(each) > 1]

    def to_depth(self, direction: Array) -> Array:
        return np.asarray(self._depth * direction / np.linalg.norm(direction))


def on_axes(axes: Array | list[int], values: Array) -> Array:
    """The values on these axes, and zero on the others."""
    move = np.zeros(len(values))
    move[axes] = values[axes]
    return move


def _parted(move: Array, lowest_bit: int) -> Iterator[Array]:
    """The move, with signs flipped by each bit of its axes' numbers, so that any two part."""
    axes = np.flatnonzero(move)
    for bit in range(lowest_bit, max(len(axes) - 1, 0).bit_length()):
        yield move - 2 * on_axes(axes[np.arange(len(axes)) >> bit & 1 == 1], move)


def _distinct(moves: list[Move]) -> list[Move]:
    """Less those that lie close to an earlier one of their kind."""
    units = np.array([move / np.linalg.norm(move) for move, _ in moves])
    kinds = np.array([is_a_sum for _, is_a_sum in moves])
    is_close = (np.abs(units @ units.T) >= _CLOSE) & (kinds == kinds[:, None])
    kept: list[int] = []
    for at, neighbours in enumerate(is_close):
        if not neighbours[kept].any():
            kept.append(at)
    return [moves[at] for at in kept]
