"""The integrands of a telescoping sum: each version less the next, and the last one alone.

    E c(y_0) = E[c(y_0) - c(y_1)] + E[c(y_1) - c(y_2)] + ... + E c(y_K)

c makes the targets' columns. The sum is exact whatever the versions are, so each may first be moved
and stretched to match the full model. Giles (2008); Peherstorfer, Willcox and Gunzburger (2016).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimands import Estimands
from varred_core.laws.points import Points
from varred_core.models.coarsening import coupled
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.systems import Systems
from varred_core.scheduling.versions.lineup import Rung

_ROUNDING = 1e-12  # of columns of about unit size


class Together(Systems):
    """Versions on the first one's draws. A row counts once, and its `own` are their outputs."""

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
        batch = super()._rows_of(at, points, seed)
        # The versions go on past failed runs even where the full model does not.
        failures = np.full((len(batch), 1), b"") if batch.failures is None else batch.failures
        return replace(batch, values=batch.with_margin(), failures=failures)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        batch = super().evaluate(points, rng)
        own = batch.values.reshape(len(batch), len(self.systems), -1)
        return replace(batch, own=own, systems=None, variables={})


class Term(Integrand):
    """`lines` is (versions, 2, outputs): the offsets and the slopes that match each to the full."""

    def __init__(self, inner: Together, lines: Array, estimands: Estimands) -> None:
        self.inner, self._lines, self._estimands = inner, lines, estimands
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
        fine, *coarse = map(self._estimands.columns, outputs)
        batch = replace(
            batch, own=own, outputs=fine, failures=None if failures is None else failures[:, :1]
        )
        if coarse:
            systems = np.column_stack([fine[:, 0], coarse[0][:, 0]])
            # Versions that agree but for rounding may yet part by a jump, which a reading
            # allows for only if it sees that they agree.
            gaps = fine - coarse[0]
            gaps[np.abs(gaps) <= _ROUNDING * (1 + np.abs(fine))] = 0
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
