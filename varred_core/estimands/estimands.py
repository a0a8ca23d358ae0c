"""All of a problem's estimands: the integrand of their columns, and the reading of its runs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.contrast import Contrast
from varred_core.estimands.estimand import Columns, Estimand, Mean
from varred_core.estimands.slopes import Slope
from varred_core.evaluation.goal import Goal
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.statistics.target import TargetReading


@dataclass(frozen=True, eq=False)
class Estimands:
    by_name: Mapping[str, Estimand]
    units: Array
    """What the model's targets were divided by."""
    omits_failures: bool = False
    """Whether they see a failed run's outputs as NaN."""

    @cached_property
    def spans(self) -> list[slice]:
        """Each one's columns."""
        ends = itertools.accumulate(
            (estimand.width for estimand in self.by_name.values()), initial=0
        )
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def leads(self) -> list[int]:
        """The column that stands for each."""
        return [span.start for span in self.spans]

    @property
    def follow_a_model_of_outputs(self) -> bool:
        """Means need none, and a slope's few digits would be lost between models of its outputs."""
        kinds = [getattr(each, "inner", each) for each in self.by_name.values()]
        is_linear = all(isinstance(each, Mean) for each in kinds)
        return not is_linear and not any(isinstance(each, Slope) for each in kinds)

    def columns(self, values: Array) -> Array:
        """(n, columns), from the (n, t) values of the model's own targets."""
        outputs = values * self.units
        return np.vstack([estimand.columns(outputs) for estimand in self.by_name.values()]).T

    def margin(self, values: Array) -> Array | None:
        return next(iter(self.by_name.values())).margin(values * self.units)

    def derive(self, batch: Batch) -> Batch:
        values, first = batch.values, next(iter(self.by_name.values()))
        if self.omits_failures and batch.failures is not None:
            each = values.shape[1] // batch.failures.shape[1]
            values = np.where(np.repeat(batch.failures != b"", each, axis=1), np.nan, values)
        columns = self.columns(values)
        return replace(
            batch,
            values=columns,
            outputs=columns,
            margin=self.margin(values) if batch.margin is None else batch.margin,
            systems=first.terms(columns.T) if isinstance(first, Contrast) else None,
            raw=batch.values,
        )

    def derive_again(self, batch: Batch) -> Batch:
        """From a batch of other estimands of the same outputs."""
        assert batch.raw is not None
        return self.derive(replace(batch, values=batch.raw, margin=None))

    def located_in(self, values: Array) -> "Estimands | None":
        """With thresholds that suit this sample; None if there are none, or it is too small."""
        moved = {name: each.located_in(values * self.units) for name, each in self.by_name.items()}
        found = {name: each for name, each in moved.items() if each is not None}
        is_new = len(found) == len(moved) and any(found[n] is not self.by_name[n] for n in found)
        return replace(self, by_name=found) if is_new else None

    def linearization(self) -> tuple[Array, Array]:
        """(u, c): an estimand is near u (its first column's mean + c). NaN for other columns."""
        units, offsets = np.full((2, self.spans[-1].stop), np.nan)
        for span, estimand in zip(self.spans, self.by_name.values(), strict=True):
            units[span.start] = abs(estimand.slope)
            offsets[span.start] = estimand.offset / estimand.slope
        return units, offsets

    def read(self, columns: Columns, rows: int) -> list[TargetReading]:
        """Each estimand in the user's units, from the readings of all the columns."""
        pairs = zip(self.by_name.values(), self.spans, strict=True)
        return [estimand.read(columns[span], rows) for estimand, span in pairs]

    def recentred(self, columns: Columns, rows: int, goal: Goal) -> "Estimands | None":
        moved = {}
        values = np.array([target.value for target in self.read(columns, rows)])
        tolerances = goal.tolerance(values, np.ones(1))
        for (name, estimand), span, tolerance in zip(
            self.by_name.items(), self.spans, tolerances, strict=True
        ):
            if better := estimand.recentred(columns[span], tolerance):
                moved[name] = better
        return replace(self, by_name={**self.by_name, **moved}) if moved else None


class Derived(Integrand):
    """The estimands' columns in place of an integrand's targets."""

    def __init__(self, inner: Integrand, estimands: Estimands) -> None:
        self.inner, self.estimands, width = inner, estimands, estimands.spans[-1].stop
        self.dimension, self.segments, self.axes = inner.dimension, inner.segments, inner.axes
        self.cost, self.inversion_cost = inner.cost + 10.0 * width, inner.inversion_cost
        self.evaluations, self.footprint = inner.evaluations, max(inner.footprint, width)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return self.estimands.derive(self.inner.evaluate(points, rng))

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        return self.estimands.derive(self.inner.sample(rows, rng))

    def draw_moments(self) -> tuple[Array, Array]:
        return self.inner.draw_moments()

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        return self.inner.restricted(names)
