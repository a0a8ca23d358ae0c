"""A block of work, and the small summary that a worker sends back for it."""

import time
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array, stacked
from varred_core.errors import PluginError
from varred_core.evaluation.evaluator import Seed, generator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.models.variables import Variable
from varred_core.running.plan import Plan
from varred_core.statistics.moments import Moments
from varred_core.statistics.tails import Extremes
from varred_core.techniques.parts import Adjusted, Sampler, SequenceSampler


@dataclass(frozen=True)
class MeanCheck:
    """A declared mean, to be tested on every row that shows the variable."""

    variable: Variable
    mean: Array
    scale: Array


@dataclass(frozen=True)
class Block:
    """`count` units from `start` on; or, given keys, those points of each key's replicate."""

    start: int
    count: int
    seed: Seed
    sampled: bool
    kept: int  # how many of its first rows to send back whole
    bounds: list[tuple[float, float] | None]
    keys: Array | None = None
    first_replicate: int = 0
    grain: int = 1  # a replicate's rows are summed in stretches of this length


@dataclass(frozen=True)
class RowSample:
    """Rows kept whole, for what moments cannot tell."""

    values: Array  # (n, t), weighted
    weights: Array | None
    strata: Array | None
    terms: Array | None  # (n, 1 or 2): the model's own first target, in each system

    @classmethod
    def of(cls, batch: Batch, strata: Array | None = None) -> "RowSample":
        own = None if batch.outputs is None else batch.outputs[:, :1]
        terms = own if batch.systems is None else batch.systems
        return cls(batch.weigh(batch.values), batch.weights, strata, terms)

    @classmethod
    def join(cls, parts: list["RowSample"]) -> "RowSample":
        values = np.concatenate([part.values for part in parts])
        return cls(values, *(stacked(parts, name) for name in ("weights", "strata", "terms")))


@dataclass(frozen=True)
class Layout:
    """What the summarized columns are. The main ones are the targets and then the controls."""

    targets: int
    controls: int
    outputs: int
    """The watched columns open with this many of the model's own outputs, to fall back on."""
    checks: tuple[str, ...]
    """The declaration that each later watched column tests."""


@dataclass(frozen=True)
class Outcome:
    rows: int
    seconds: float
    layout: Layout
    main: Moments | Array  # for replicates, (columns, replicates, stretches) means
    watched: Moments | Array | None
    extremes: list[Extremes]
    sample: RowSample | None
    kept: Batch | None


@dataclass(frozen=True)
class BlockJob:
    plan: Plan
    means: tuple[MeanCheck, ...] = ()

    def __call__(self, block: Block) -> tuple[Block, Outcome]:
        started = time.perf_counter()
        rng = generator(block.seed)
        batch, strata = self._draw(block, rng)
        values, estimator = batch.weigh(batch.values), self.plan.estimator
        adjusted = estimator.adjust(batch, rng) if estimator else Adjusted(values)
        main = [adjusted.values] + ([] if adjusted.controls is None else [adjusted.controls])
        fallback = (
            [batch.weigh(batch.outputs)] if self.plan.rests_on and batch.outputs is not None else []
        )
        checks = self._checks(batch) | dict(adjusted.checks)
        layout = Layout(
            targets=values.shape[1],
            controls=sum(part.shape[1] for part in main[1:]),
            outputs=sum(part.shape[1] for part in fallback),
            checks=tuple(name for name, columns in checks.items() for _ in columns.T),
        )
        watched = [*fallback, *checks.values()]
        labels = strata if adjusted.strata is None else adjusted.strata
        bounds = block.bounds or [None] * layout.targets
        summary = self._summarize(block, main, layout.controls, labels)
        if not np.isfinite(summary.mean if isinstance(summary, Moments) else summary).all():
            raise PluginError("The plan's own arithmetic gave NaN or infinity.")
        return block, Outcome(
            rows=len(batch),
            layout=layout,
            main=summary,
            watched=self._summarize(block, watched, 0, strata) if watched else None,
            extremes=[Extremes.of(*pair) for pair in zip(values.T, bounds, strict=True)],
            sample=RowSample.of(batch, strata) if block.sampled else None,
            kept=batch[np.arange(min(block.kept, len(batch)))] if block.kept else None,
            seconds=time.perf_counter() - started,
        )

    def _draw(self, block: Block, rng: np.random.Generator) -> tuple[Batch, Array | None]:
        sampler, integrand = self.plan.sampler, self.plan.integrand
        if not self.plan.uses_points:
            return integrand.sample(block.count, rng), None
        if isinstance(sampler, SequenceSampler) and block.keys is not None:
            points = sampler.points(block.keys, block.start, block.count, rng)
            rows = block.count * len(block.keys)
        elif isinstance(sampler, Sampler):
            points, rows = sampler.points(block.start, block.count, rng), block.count * sampler.unit
        else:
            points, rows = Points.random(rng, block.count, integrand.dimension), block.count
        _require_sound(points, (rows, integrand.dimension), thoroughly=block.start == 0)
        return integrand.evaluate(points, rng), points.strata

    def _checks(self, batch: Batch) -> dict[str, Array]:
        if not self.plan.integrand.complete:
            return {}
        checks = dict(batch.checks)
        for check in self.means:
            if check.variable.is_in(batch):
                deviations = (check.variable.values(batch) - check.mean) / check.scale
                checks[check.variable.declaration("mean")] = deviations
        return {name: batch.weigh(columns) for name, columns in checks.items()}

    def _summarize(
        self, block: Block, parts: list[Array], controls: int, labels: Array | None
    ) -> Moments | Array:
        joined = parts[0].T if len(parts) == 1 else np.concatenate([part.T for part in parts])
        columns = np.ascontiguousarray(joined)
        if block.keys is not None:
            return np.asarray(
                columns.reshape(len(columns), len(block.keys), -1, block.grain).mean(axis=3)
            )
        if (unit := columns.shape[1] // block.count) > 1:
            columns = columns.reshape(len(columns), -1, unit) @ np.full(unit, 1 / unit)
            labels = None if labels is None else labels[::unit]
        return Moments.of(
            columns, controls, labels, 1 if labels is None else len(strata_of(self.plan))
        )


def strata_of(plan: Plan) -> Array:
    """The probabilities of the plan's strata, whichever part defines them."""
    for part in (plan.estimator, plan.sampler):
        if (probabilities := getattr(part, "probabilities", None)) is not None:
            return np.asarray(probabilities)
    return np.ones(1)


def _require_sound(points: Points, shape: tuple[int, int], *, thoroughly: bool) -> None:
    """A design's bad points must not be blamed on the model."""
    if points.shape != shape:
        raise PluginError(f"The design gave points of shape {points.shape}; expected {shape}.")
    if thoroughly and not points.given_as_normals and points.uniforms.size:
        low, high = points.uniforms.min(), points.uniforms.max()
        if not 0 < low <= high < 1:
            raise PluginError(
                f"The design's uniforms span [{low}, {high}]; keep them inside (0, 1)."
            )
