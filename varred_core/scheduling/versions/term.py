"""The integrands of a telescoping sum: each version less the next, and the last one alone.

    E c(y_0) = E[c(y_0) - c(y_1)] + E[c(y_1) - c(y_2)] + ... + E c(y_K)

c makes the targets' columns. The sum is exact whatever the versions are, so each may first be moved
and stretched to match the full model. Giles (2008); Peherstorfer, Willcox and Gunzburger (2016).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, Refuted
from varred_core.estimands.estimands import Estimands
from varred_core.laws.points import Points
from varred_core.models.coarsening import coupled
from varred_core.models.failures import VersionError
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.systems import Systems
from varred_core.scheduling.versions.lineup import FULL_MODEL, Rung
from varred_core.scheduling.versions.own_output import OwnOutput

ROUNDING = 1e-12  # of columns of about unit size
_FENCE = 1000
"""Times the pilot's range. A sound tail must stay inside, or it is left to a difference's rows."""
_LONGEST_TAIL = 1000
"""A long tail moves the fence out, by the range over the interquartile range: at most so much."""
WILD = b"a wild value"


@dataclass(frozen=True)
class Fence:
    """A version's output that lies beyond it has blown up, and the usual one stands in.

    It is fixed once, so a version is the same function of a row in both its terms.
    """

    usual: Array
    reach: Array

    @classmethod
    def around(cls, full: Array) -> "Fence":
        """From (rows, outputs) of the full model."""
        low, usual, high = np.quantile(full, [0.25, 0.5, 0.75], axis=0, method="lower")
        spread = np.ptp(full, axis=0)
        spread[spread == 0] = np.nan  # an output that has not varied gives no scale
        tail = spread / np.maximum(high - low, spread / _LONGEST_TAIL)
        return cls(usual, np.nan_to_num(_FENCE * spread * tail, nan=np.inf))

    def is_passed_by(self, outputs: Array) -> Array:
        return np.asarray(np.abs(outputs - self.usual) > self.reach)


class Together(Systems):
    """Versions on the first one's draws. A row counts once, and its `own` are their outputs."""

    rests_on: tuple[str, ...] = ()
    """The declarations by which its last version has the same law here as by itself."""

    def __init__(self, rungs: Sequence[Rung]) -> None:
        first, *others = rungs
        models = [first.model, *(coupled(rung.model, first.model, rung.stride) for rung in others)]
        names = [f"the cheaper version {rung.name}" if rung.number else rung.name for rung in rungs]
        super().__init__(models, [rung.order for rung in rungs], names=names)
        # Unlike the systems of a comparison, versions have the same laws.
        laws = {segment.name: segment.law for segment in first.model.segments}
        self.segments = tuple(replace(part, law=laws.get(part.name)) for part in self.segments)

    def _add_up(self) -> None:
        super()._add_up()
        self.evaluations = 1

    def _rows_of(self, at: int, points: Points, seed: int) -> Batch:
        try:
            batch = super()._rows_of(at, points, seed)
        except ModelError as error:
            if self._names[at] == FULL_MODEL:
                raise
            if isinstance(own := self.systems[at], OwnOutput):  # nothing can stand in for a draw
                failure = str(error).splitlines()[0].rstrip(".")
                raise Refuted(
                    own.declaration, f"it fails where the model does not ({failure})"
                ) from None
            raise VersionError(str(error)) from None
        # The versions go on past failed runs even where the full model does not.
        failures = np.full((len(batch), 1), b"") if batch.failures is None else batch.failures
        return replace(batch, values=batch.with_margin(), failures=failures)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        batch = super().evaluate(points, rng)
        own = batch.values.reshape(len(batch), len(self.systems), -1)
        return replace(batch, own=own, systems=None, variables={})


class WithOwnOutput(Together):
    """The full model, and a version that is read from its rows."""

    def __init__(self, full: Rung, version: OwnOutput) -> None:
        super().__init__([full])
        self._full, self._version, self.rests_on = full, version, (version.declaration,)

    def among(self, chosen: Sequence[int]) -> Together:
        assert chosen[0] == 0, "alone, the version has other coordinates"
        return self if len(chosen) > 1 else Together([self._full])

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        batch = self._rows_of(0, points, int(rng.integers(2**63)))
        assert batch.failures is not None
        own = np.stack([batch.values, self._version.values_in(batch)], axis=1)
        both = replace(batch, values=own.reshape(len(own), -1), own=own, margin=None)
        return replace(both, failures=batch.failures.repeat(2, axis=1), variables={})


def on_shared_draws(rungs: Sequence[Rung]) -> Together:
    first, last = rungs[0], rungs[-1]
    if isinstance(last.model, OwnOutput) and first is not last:
        return WithOwnOutput(first, last.model)
    return Together(rungs)


class Term(Integrand):
    """`lines` is (versions, 2, outputs): the offsets and the slopes that match each to the full.

    If it `has_full`, its first version is the full model, which no fence holds.
    """

    def __init__(
        self, inner: Together, lines: Array, estimands: Estimands, fence: Fence, *, has_full: bool
    ) -> None:
        self.inner, self._lines, self._estimands = inner, lines, estimands
        self._fence, self._has_full = fence, has_full
        self.dimension, self.segments = inner.dimension, inner.segments
        self.cost, self.footprint = inner.cost, max(inner.footprint, estimands.spans[-1].stop)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        batch = self.inner.evaluate(points, rng)
        return self.of(with_holes(batch) if self._estimands.omits_failures else batch)

    def draw_moments(self) -> tuple[Array, Array]:
        return self.inner.draw_moments()

    def of(self, batch: Batch) -> Batch:
        """From a batch whose `own` begin with those of its versions."""
        assert batch.own is not None
        own, failures = batch.own[:, : len(self._lines)], batch.failures
        outputs = (self._lines[:, 0] + self._lines[:, 1] * own).swapaxes(0, 1)
        wild = self._fence.is_passed_by(outputs)
        wild[0] &= not self._has_full
        outputs = np.where(wild, self._fence.usual, outputs)
        if failures is not None:
            failures = np.where(wild[0].any(axis=1, keepdims=True), WILD, failures[:, :1])
        fine, *coarse = map(self._estimands.columns, outputs)
        checks = dict(zip(self.inner.rests_on, coarse, strict=False))
        batch = replace(batch, own=own, outputs=fine, failures=failures, checks=checks)
        if coarse:
            systems = np.column_stack([fine[:, 0], coarse[0][:, 0]])
            # Versions that agree but for rounding may yet part by a jump, which a reading
            # allows for only if it sees that they agree.
            gaps = fine - coarse[0]
            gaps[np.abs(gaps) <= ROUNDING * (1 + np.abs(fine))] = 0
            return replace(batch, values=gaps, systems=systems, raw=None, margin=None)
        margin = self._estimands.margin(outputs[0])
        return replace(
            batch, values=fine, systems=None, raw=np.nan_to_num(outputs[0]), margin=margin
        )


def with_holes(batch: Batch) -> Batch:
    """A run that is omitted has NaN for its outputs."""
    if batch.failures is None or batch.own is None:
        return batch
    return replace(batch, own=np.where((batch.failures != b"")[:, :, None], np.nan, batch.own))
