"""Where the noise comes from: the share of the variance that each source explains by itself.

The first target is regressed on a few functions of each source's draws, all sources at once. A
source's share is the variance of its part of the fit, less what fitting noise would give.
A source of few draws also gets those cosines of each draw that the fit is seen to lack, so that
its share is Sobol's first-order index however its effect winds.
"""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch, Segment
from varred_core.probing.facts import Facts
from varred_core.reporting.law_names import name_at
from varred_core.scheduling.result import Result

_MOST_TERMS = 128
_ROWS_PER_TERM = 4
_LEAST_EXPLAINED = 0.03
_LEAST_VARIED = 50  # rows: the few hits of a rare event would credit the sources by chance
_CHUNK_VALUES = 2**17
_MOST_ROWS, _MOST_NARROW_ROWS = 2048, 8192
_SHARE_OF_RUN = 1 / 8  # past the first of those, so that the fit's time goes unnoticed
_FEW_DRAWS, _MOST_WAVY_DRAWS = 8, 32  # of one source, and of all such sources together
_MOST_WAVES = 64  # half-periods over the range of a draw
_ROWS_PER_WAVE = 16
_CLEAR_WAVE = 3.3  # standard errors: noise passes once in a thousand
_SHAPES = 4  # functions of one draw: see `_sums`


@dataclass(frozen=True)
class NoiseShare:
    where: str
    law: str
    draws: float
    share: float | None
    called: str | None
    """The law, as the user's code names it."""


def sources_of(result: Result) -> list[NoiseShare]:
    """Largest share first."""
    segments = result.facts.integrand.segments
    shares = _shares(segments, _fair_rows(result))
    if len(segments) == 1 and _has_only_its_inputs(result.facts):
        shares = [1.0]
    laws = {
        part.name: part.law
        for system in result.facts.systems[::-1]
        for part in system.probed.model.segments
    }
    sources = [
        NoiseShare(
            segment.where or segment.name,
            segment.family or getattr(laws.get(segment.name), "family", "joint"),
            segment.width if segment.draws is None else segment.draws,
            share,
            name_at(segment.where),
        )
        for segment, share in zip(segments, shares, strict=True)
    ]
    return sorted(sources, key=lambda source: (source.share is None, -(source.share or 0)))


def _has_only_its_inputs(facts: Facts) -> bool:
    models = [system.probed.model for system in facts.systems]
    return facts.repeatable and all(
        isinstance(model, DeclaredModel) and model.simulation is None for model in models
    )


def _fair_rows(result: Result) -> Batch | None:
    """Rows of the model itself, from its own law, with their points."""
    first = result.outcome.choice.first_stage if result.outcome.choice else None
    for stage in filter(None, (result.stage, first)):
        if (kept := stage.kept()) is None or len(stage.plan.strata) > 1:
            continue
        points, dimension = kept.batch.points, result.facts.integrand.dimension
        shows_all = points is not None and points.shape[1] == dimension
        if shows_all and kept.batch.outputs is not None and kept.batch.weights is None:
            most = _MOST_NARROW_ROWS if dimension <= _MOST_WAVY_DRAWS else _MOST_ROWS
            return kept.batch[: int(np.clip(stage.rows * _SHARE_OF_RUN, _MOST_ROWS, most))]
    return None


def _shares(segments: tuple[Segment, ...], batch: Batch | None) -> list[float | None]:
    shares: list[float | None] = [None] * len(segments)
    if batch is None or batch.points is None or batch.outputs is None:
        return shares
    target = batch.outputs[:, 0] - batch.outputs[:, 0].mean()
    drawn = [at for at, segment in enumerate(segments) if segment.width]
    terms_each = min(len(batch) // _ROWS_PER_TERM, _MOST_TERMS) // max(len(drawn), 1)
    varied = np.count_nonzero(target != np.median(target))
    if not (drawn and terms_each) or varied < min(_LEAST_VARIED, len(batch) // 4):
        return shares
    blocks = [
        _terms(batch.points[:, segments[at].columns], segments[at], terms_each) for at in drawn
    ]
    target /= np.linalg.norm(target / np.abs(target).max()) * np.abs(target).max()
    residuals = _fit(blocks, target)[2]
    room = _MOST_WAVY_DRAWS
    for place, segment in enumerate(segments[at] for at in drawn):
        if (used := _used(segment)) <= min(_FEW_DRAWS, room):
            uniforms, room = batch.points[:, segment.columns].uniforms[:, :used], room - used
            blocks[place] = np.hstack([blocks[place], *(_waves(u, residuals) for u in uniforms.T)])
    slopes, gram, residuals = _fit(blocks, target)
    noise = residuals @ residuals / max(len(batch) - len(slopes), 1)
    ends = np.cumsum([block.shape[1] for block in blocks])
    for at, block, end in zip(drawn, blocks, ends, strict=True):
        own = slice(end - block.shape[1], end)
        explained = slopes[own] @ gram[own, own] @ slopes[own] - noise * block.shape[1]
        shares[at] = round(float(np.clip(explained, 0, 1)), 3)
    # If nothing is explained, the draws act in ways that smooth functions of them cannot show.
    return shares if sum(filter(None, shares)) > _LEAST_EXPLAINED else [None] * len(segments)


def _fit(blocks: list[Array], target: Array) -> tuple[Array, Array, Array]:
    """The least-squares slopes, the Gram matrix of the centred columns, and the residuals."""
    columns = np.hstack(blocks)
    columns -= columns.mean(axis=0)
    gram = columns.T @ columns
    slopes = np.linalg.solve(gram + 1e-9 * np.diag(gram.diagonal() + 1), target @ columns)
    return slopes, gram, target - columns @ slopes


def _waves(u: Array, residuals: Array) -> Array:
    """The columns cos(k pi u), for each k that the residuals clearly follow."""
    count = min(_MOST_WAVES, len(u) // _ROWS_PER_WAVE)
    waves = np.polynomial.chebyshev.chebvander(np.cos(np.pi * u), count)[:, 1:]
    standard_error = np.sqrt(residuals @ residuals / 2)
    return np.asarray(waves[:, np.abs(residuals @ waves) > _CLEAR_WAVE * standard_error])


def _used(segment: Segment) -> int:
    """How many of its coordinates a typical row draws on."""
    if segment.draws is None:
        return segment.width
    return int(np.clip(segment.draws + 0.5, 1, segment.width))


def _terms(points: Points, segment: Segment, count: int) -> Array:
    """A few rows at a time, since a long simulation's draws are most of the memory in use."""
    rows = max(_CHUNK_VALUES // segment.width, 1)
    return np.vstack(
        [_sums(points[at : at + rows], segment, count) for at in range(0, len(points), rows)]
    )


def _sums(points: Points, segment: Segment, count: int) -> Array:
    """At most `count` columns: smooth functions of the draws, summed over stretches of them."""
    used = _used(segment)
    z, u = points.normals[:, :used], points.uniforms[:, :used] - 0.5
    shapes = (z, z * z, u, u * u)[: min(count, _SHAPES) if used * 2 <= count else min(count, 2)]
    starts = np.unique(np.linspace(0, used, count // len(shapes), endpoint=False).astype(int))
    return np.hstack([np.add.reduceat(shape, starts, axis=1) for shape in shapes])
