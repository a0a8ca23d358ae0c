"""A block of work, and the small summary that a worker sends back for it."""

from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array, stacked
from varred_core.errors import PluginError
from varred_core.evaluation.evaluator import Seed, generator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch
from varred_core.models.runs import RunRecords
from varred_core.models.variables import MeanCheck
from varred_core.scheduling.stages.plan import Plan
from varred_core.statistics.moments import Moments
from varred_core.statistics.tails import Extremes
from varred_core.techniques.parts import Adjusted, Sampler, SequenceSampler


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
    stride: int = 0  # if the replicates are stretches of one sequence, their length

    def units(self, rows: int) -> Array:
        """The label of the independent unit that each of its rows belongs to."""
        if self.keys is None:
            return self.start + np.arange(rows) // (rows // self.count)
        return self.first_replicate + np.arange(rows) // self.count

    def points(self, sampler: SequenceSampler, rng: np.random.Generator) -> Points:
        assert self.keys is not None
        if not self.stride:
            return sampler.points(self.keys, self.start, self.count, rng)
        starts = self.start + self.stride * (self.first_replicate + np.arange(len(self.keys)))
        return Points.join(
            [sampler.points(self.keys[:1], int(start), self.count, rng) for start in starts]
        )


@dataclass(frozen=True)
class RowSample:
    """Rows kept whole, for what moments cannot tell."""

    values: Array  # (n, t), weighted
    weights: Array | None
    strata: Array | None
    terms: Array | None  # (n, systems): the model's own first target, in each system
    residuals: Array | None = None  # (n, t): the values as the plan's estimator adjusts them

    @classmethod
    def of(
        cls, batch: Batch, strata: Array | None = None, residuals: Array | None = None
    ) -> "RowSample":
        own = None if batch.outputs is None else batch.outputs[:, :1]
        terms = own if batch.systems is None else batch.systems
        return cls(batch.weigh(batch.values), batch.weights, strata, terms, residuals)

    def unweighted(self, columns: Array) -> Array:
        """Its values or its residuals, as they were before the weights."""
        return columns if self.weights is None else columns / self.weights[:, None]

    @classmethod
    def join(cls, parts: list["RowSample"]) -> "RowSample":
        values = np.concatenate([part.values for part in parts])
        optional = "weights", "strata", "terms", "residuals"
        return cls(values, *(stacked(parts, name) for name in optional))


@dataclass(frozen=True)
class ColumnRoles:
    """What the summarized columns are. The main ones are the targets and then the controls."""

    targets: int = 0
    controls: int = 0
    unfitted: int = 0
    """The watched columns open with so many of the targets as they are without a fitted control."""
    outputs: int = 0
    """Then come so many of the model's own outputs, which rest on no declaration."""
    checks: tuple[str, ...] = ()
    """The declaration that each later watched column tests."""


@dataclass(frozen=True)
class BlockSummary:
    block: Block
    rows: int
    roles: ColumnRoles
    main: Moments | Array  # for replicates, (columns, replicates, stretches) means
    watched: Moments | Array | None
    extremes: list[Extremes]
    sample: RowSample | None
    kept: Batch | None
    failed: int = 0
    records: RunRecords | None = None


@dataclass(frozen=True, eq=False)
class BlockJob:
    plan: Plan
    means: tuple[MeanCheck, ...] = ()
    records: bool = False

    def __call__(self, block: Block) -> BlockSummary:
        rng, plan = generator(block.seed, is_read=self.plan.reads_rng), self.plan
        if plan.uses_points:
            points = self._points(block, rng)
            batch, strata = plan.integrand.evaluate(points, rng), points.strata
        else:
            batch, strata = plan.integrand.sample(block.count, rng), None
        adjusted = self._adjusted(block, batch, rng)
        summary = self.summarize(block, batch, adjusted, strata)
        return replace(summary, records=RunRecords.of(batch, strata)) if self.records else summary

    def summarize(
        self, block: Block, batch: Batch, adjusted: Adjusted | None, strata: Array | None = None
    ) -> BlockSummary:
        values, is_fitted = batch.weigh(batch.values), self.plan.folds is not None
        adjusted = adjusted or Adjusted(values)
        controls = [] if adjusted.controls is None else [adjusted.controls]
        unfitted = [values] if is_fitted else []
        own = batch.outputs if self.plan.rests_on else None
        outputs = [] if own is None else [batch.weigh(own)]
        checks = self._checks(batch) | dict(adjusted.checks)
        roles = ColumnRoles(
            values.shape[1],
            _width(controls),
            _width(unfitted),
            _width(outputs),
            tuple(name for name, columns in checks.items() for _ in columns.T),
        )
        labels = strata if adjusted.strata is None else adjusted.strata
        main = self._moments(block, [adjusted.values, *controls], roles.controls, labels)
        if not np.isfinite(main.mean if isinstance(main, Moments) else main).all():
            raise PluginError("The plan's own arithmetic gave NaN or infinity.")
        watched = [*unfitted, *outputs, *checks.values()]
        bounds = block.bounds or [None] * roles.targets
        residuals = adjusted.values if self.plan.estimator else None
        return BlockSummary(
            block,
            len(batch),
            roles,
            main,
            watched=self._moments(block, watched, 0, strata) if watched else None,
            extremes=[Extremes.of(*pair) for pair in zip(values.T, bounds, strict=True)],
            sample=RowSample.of(batch, strata, residuals) if block.sampled else None,
            kept=_first_rows(batch, block.kept),
            failed=0 if batch.failures is None else int(batch.failed.sum()),
        )

    def _adjusted(self, block: Block, batch: Batch, rng: np.random.Generator) -> Adjusted | None:
        if self.plan.folds is not None:
            return self.plan.folds.adjust(batch, block.units(len(batch)), rng)
        return self.plan.estimator.adjust(batch, rng) if self.plan.estimator else None

    def _points(self, block: Block, rng: np.random.Generator) -> Points:
        sampler, dimension = self.plan.sampler, self.plan.integrand.dimension
        if isinstance(sampler, SequenceSampler) and block.keys is not None:
            points, rows = block.points(sampler, rng), block.count * len(block.keys)
        elif isinstance(sampler, Sampler):
            points, rows = sampler.points(block.start, block.count, rng), block.count * sampler.unit
        else:
            points, rows = Points.random(rng, block.count, dimension), block.count
        _require_sound(points, (rows, dimension), thoroughly=block.start == 0)
        return points

    def _checks(self, batch: Batch) -> dict[str, Array]:
        if not self.plan.integrand.complete:
            return {}
        checks = dict(batch.checks)
        for check in self.means:
            if check.variable.is_in(batch):
                deviations = (check.variable.values(batch) - check.mean) / check.scale
                checks[check.variable.declaration("mean")] = deviations
        return {name: batch.weigh(columns) for name, columns in checks.items()}

    def _moments(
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
        return Moments.of(columns, controls, labels, 1 if labels is None else len(self.plan.strata))


def _width(parts: list[Array]) -> int:
    return sum(part.shape[1] for part in parts)


def _first_rows(batch: Batch, count: int) -> Batch | None:
    """A part is copied, so that the rest can be freed."""
    if count >= len(batch):
        return batch
    return batch[np.arange(count)] if count else None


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
