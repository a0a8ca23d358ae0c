"""Any figure, among the runs that succeed.

    E[c | ok] = k + (E[c if ok else k] - k) / P(ok),   for each of its columns c and any k

So a failed row stays in its design, and counts as k. With k near the mean, the error of P(ok)
matters little.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimand import Columns, Estimand, Event, margins, unbounded
from varred_core.statistics.target import TargetReading


@dataclass(frozen=True, eq=False)
class AmongSuccesses(Estimand):
    """A failed run's outputs are NaN. The last column says which runs those are."""

    inner: Estimand
    output: int
    """Any of its system's outputs."""
    sample: Array
    """(n, t) outputs of the pilot's successes."""
    fills: Array
    """The k of each column."""
    reaches: Array
    """(width, 2): how far each column of the pilot goes above its mean, and below."""

    @classmethod
    def of(cls, inner: Estimand, output: int, sample: Array) -> "AmongSuccesses":
        """A column that is mostly one value is filled with that, so an indicator stays one."""
        columns = inner.columns(sample)
        middle = np.sort(columns)[:, len(sample) // 2]
        is_atom = (columns == middle[:, None]).mean(axis=1) >= 1 / 2
        fills = np.where(is_atom, middle, columns.mean(axis=1))
        centred = columns - columns.mean(axis=1, keepdims=True)
        reaches = np.column_stack([centred.max(axis=1), -centred.min(axis=1)])
        return cls(inner, output, sample, fills, reaches)

    @property
    def slope(self) -> float:  # type: ignore[override]
        return self.inner.slope

    @property
    def offset(self) -> float:  # type: ignore[override]
        return self.inner.offset

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.inner.width + 1

    @property
    def unbounded(self) -> tuple[str, str]:  # type: ignore[override]
        return self.inner.unbounded

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    def outlier_to_move(self, shift: float, chance: float) -> float | None:
        return self.inner.outlier_to_move(shift, chance)

    def margin(self, outputs: Array) -> Array | None:
        """A failed run is put well short of the tail."""
        margin = self.inner.margin(outputs)
        return None if margin is None else np.nan_to_num(margin, nan=-1.0)

    def event_in(self, outputs: Array) -> Event | None:
        return self.inner.event_in(self.sample)

    def columns(self, outputs: Array) -> Array:
        failed = np.isnan(outputs[:, self.output])
        own = np.where(failed, self.fills[:, None], self.inner.columns(outputs))
        return np.vstack([own, failed])

    def read(self, columns: Columns, rows: int) -> TargetReading:
        if columns[-1].interval[1] >= 1:
            return unbounded(math.nan, hopeless=False)
        return self.inner.read(self._given_success(columns), rows)

    def recentred(self, columns: Columns, tolerance: float) -> Estimand | None:
        if columns[-1].interval[1] >= 1:
            return None
        better = self.inner.recentred(self._given_success(columns), tolerance)
        return better and self.of(better, self.output, self.sample)

    def _given_success(self, columns: Columns) -> Columns:
        *own, failed = columns
        return [_divided(*each, failed) for each in zip(own, self.fills, self.reaches, strict=True)]


def _divided(
    column: TargetReading, fill: float, reach: Array, failed: TargetReading
) -> TargetReading:
    """The two errors add in quadrature: the pilot's k is as likely too high as too low."""
    chance = 1 - failed.value
    shift = (column.value - fill) / chance
    from_chance = np.array(margins(failed))[:: 1 if shift > 0 else -1] * abs(shift)
    below, above = np.hypot(margins(column), from_chance) / chance
    if failed.events == 0:  # failures that no row met may be of the highest runs, or the lowest
        below, above = np.maximum((below, above), failed.interval[1] * reach)
    value = float(fill + shift)
    return replace(
        column,
        value=value,
        stderr=math.hypot(column.stderr, shift * failed.stderr) / chance,
        interval=(value - below, value + above),
    )
