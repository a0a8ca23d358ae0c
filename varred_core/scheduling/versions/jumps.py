"""Seek a jump that the versions make in different places, since few rows may never fall between.

A smooth cost beside a jump hides it from any sample of outputs. So a cheap version is run along
lines from the lowest rows to the highest, always halving the stretch that changes most. A smooth
change dwindles, roughness shows in both halves, and a jump stays whole in one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.scheduling.versions.accounts import Account
from varred_core.scheduling.versions.pilot import JointPilot

_LINES = 2
_HALVINGS = 10
"""Versions that jump within a thousandth of a line from each other hardly ever part."""
_LEAST_JUMP = 1 / 2
"""Of the full model's standard deviation. Halving it would double the runs of a smooth model."""
_MOST_RUNS, _LARGEST_SHARE = 40, 1 / 10


@dataclass(frozen=True)
class _Stretch:
    normals: Array
    """(2, dimension): its ends."""
    outputs: Array
    """(2, outputs), matched to the full model."""
    beside: tuple[float, ...] = ()
    """At each halving that led to it, how much the other half changed."""

    @property
    def change(self) -> Array:
        return np.asarray(self.outputs[1] - self.outputs[0])


def unshared_jump(pilot: JointPilot, at: int, rows: Batch) -> Array | None:
    """(2, outputs) on the two sides of a jump of this rung, if the full model's lies elsewhere.

    It is sought between these rows, if they have the pilot's coordinates.
    """
    if pilot.together.rests_on:  # the version cannot be run alone on the full model's draws
        return None
    if rows.points is None or rows.own is None or rows.points.shape[1] != pilot.together.dimension:
        return None
    sound = np.flatnonzero(~rows.failed)
    order = sound[np.argsort(rows.own[sound, -1, 0])]
    pairs = np.column_stack([order, order[::-1]])[:_LINES]
    search = _Search(pilot, at)
    jumps = search.jumps([rows.points[ends].normals for ends in pairs])
    return next((jump.outputs for jump in jumps if not search.is_shared(jump)), None)


class _Search:
    def __init__(self, pilot: JointPilot, at: int) -> None:
        self._pilot, self._at = pilot, at
        ledger = pilot.account.ledger
        self._accounts = {
            place: Account(ledger, pilot.numbers([place]), "jumps") for place in (0, at)
        }
        spreads = pilot.outputs[0].std(axis=0)
        self._spreads = np.where(spreads > 0, spreads, np.inf)

    def jumps(self, lines: list[Array]) -> Iterator[_Stretch]:
        account = self._accounts[self._at]
        end = account.ledger.spent + _LARGEST_SHARE * account.ledger.left()
        ran = ((ends, self._run(self._at, ends)) for ends in lines)
        stretches = [_Stretch(ends, outputs) for ends, outputs in ran if outputs is not None]
        while (
            stretches and account.ledger.spent < end and account.evaluator.budget.spent < _MOST_RUNS
        ):
            stretches.sort(key=lambda stretch: self._size(stretch.change))
            if (size := self._size((steepest := stretches.pop()).change)) < _LEAST_JUMP:
                return
            if len(steepest.beside) < _HALVINGS:
                stretches += self._halves(steepest)
            elif 2 * sum(steepest.beside[_HALVINGS // 2 :]) < size:
                yield steepest

    def is_shared(self, jump: _Stretch) -> bool:
        """Whether the full model jumps just there too, as it does where an input is discrete."""
        matched, half = self._pilot.matched, self._size(jump.change) / 2
        if self._size(matched[0] - matched[self._at]) > half:
            return False  # they have parted in the pilot
        full = self._run(0, jump.normals)
        return full is not None and self._size(full[1] - full[0] - jump.change) < half

    def _halves(self, whole: _Stretch) -> list[_Stretch]:
        middle = whole.normals.mean(axis=0, keepdims=True)
        if (output := self._run(self._at, middle)) is None:
            return []
        normals = np.insert(whole.normals, 1, middle, axis=0)
        outputs = np.insert(whole.outputs, 1, output, axis=0)
        first, second = map(self._size, np.diff(outputs, axis=0))
        return [
            _Stretch(normals[:2], outputs[:2], (*whole.beside, second)),
            _Stretch(normals[1:], outputs[1:], (*whole.beside, first)),
        ]

    def _run(self, at: int, normals: Array) -> Array | None:
        """A rung's matched outputs; None if it fails or blows up, or the budget has no room."""
        account, fence = self._accounts[at], self._pilot.fence
        if account.evaluator.budget.left() < len(normals):
            return None
        rung = self._pilot.together.among([at])
        batch = account.evaluator.evaluate(rung, Points(normals=normals))
        assert batch.own is not None
        offsets, slopes = self._pilot.lines[at]
        outputs = offsets + slopes * batch.own[:, 0]
        return None if batch.failed.any() or fence.is_passed_by(outputs).any() else outputs

    def _size(self, changes: Array) -> float:
        return float(np.max(np.abs(changes) / self._spreads))
