"""First-order indices with no interval, which cost next to nothing: for a run with no fit.

The first target is regressed on a few functions of each source's draws, all sources at once. A
source's share is the variance of its part of the fit, less what fitting noise would give.
A source of few draws also gets those cosines of each draw that the fit is seen to lack, so that
its share is Sobol's first-order index however its effect winds.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.scheduling.sensitivity.groups import Group
from varred_core.scheduling.sensitivity.of_a_fit import subject_of
from varred_core.scheduling.stages.stage import Stage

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
_WAVE_CELLS = 1024  # in which a wave is as good as constant
_CLEAR_WAVE = 3.3  # standard errors: noise passes once in a thousand
_SHAPES = 4  # functions of one draw: see `_sums`


def rough_shares(
    groups: Sequence[Group], stage: Stage | None, output: int | None
) -> list[float | None]:
    shares: list[float | None] = [None] * len(groups)
    if (
        stage is None
        or (kept := stage.kept(_MOST_NARROW_ROWS)) is None
        or kept.batch.points is None
    ):
        return shares
    most = _MOST_NARROW_ROWS if kept.batch.points.shape[1] <= _MOST_WAVY_DRAWS else _MOST_ROWS
    batch = kept.batch[: int(np.clip(stage.rows * _SHARE_OF_RUN, _MOST_ROWS, most))]
    assert batch.points is not None
    target = subject_of(batch, output) - subject_of(batch, output).mean()
    drawn = [at for at, group in enumerate(groups) if len(group.columns)]
    terms_each = min(len(batch) // _ROWS_PER_TERM, _MOST_TERMS) // max(len(drawn), 1)
    varied = np.count_nonzero(target != np.median(target))
    if not (drawn and terms_each) or varied < min(_LEAST_VARIED, len(batch) // 4):
        return shares
    blocks = [_terms(batch.points, groups[at], terms_each) for at in drawn]
    target /= np.linalg.norm(target / np.abs(target).max()) * np.abs(target).max()
    residuals = _fit(blocks, target)[2]
    room = _MOST_WAVY_DRAWS
    for place, group in enumerate(groups[at] for at in drawn):
        if (used := _used(group)) <= min(_FEW_DRAWS, room):
            uniforms, room = batch.points[:, group.columns].uniforms[:, :used], room - used
            blocks[place] = np.vstack([blocks[place], *(_waves(u, residuals) for u in uniforms.T)])
    slopes, gram, residuals = _fit(blocks, target)
    noise = residuals @ residuals / max(len(batch) - len(slopes), 1)
    ends = np.cumsum([len(block) for block in blocks])
    for at, block, end in zip(drawn, blocks, ends, strict=True):
        own = slice(end - len(block), end)
        explained = slopes[own] @ gram[own, own] @ slopes[own] - noise * len(block)
        shares[at] = round(float(np.clip(explained, 0, 1)), 3)
    # If nothing is explained, the draws act in ways that smooth functions of them cannot show.
    return shares if sum(filter(None, shares)) > _LEAST_EXPLAINED else [None] * len(groups)


def _fit(blocks: list[Array], target: Array) -> tuple[Array, Array, Array]:
    """From blocks of (k, n) terms: the least-squares slopes, their Gram matrix, the residuals."""
    terms = np.vstack(blocks)
    terms -= terms.mean(axis=1, keepdims=True)
    gram = terms @ terms.T
    slopes = np.linalg.solve(gram + 1e-9 * np.diag(gram.diagonal() + 1), terms @ target)
    return slopes, gram, target - slopes @ terms


def _waves(u: Array, residuals: Array) -> Array:
    """The terms cos(k pi u), for each k that the residuals clearly follow."""
    orders = np.arange(1, min(_MOST_WAVES, len(u) // _ROWS_PER_WAVE) + 1)
    cells = (u * _WAVE_CELLS).astype(np.intp).clip(max=_WAVE_CELLS - 1)
    products = fft.dct(np.bincount(cells, residuals, _WAVE_CELLS))[orders] / 2
    standard_error = np.sqrt(residuals @ residuals / 2)
    clear = orders[np.abs(products) > _CLEAR_WAVE * standard_error]
    middles = (np.arange(_WAVE_CELLS) + 0.5) / _WAVE_CELLS
    return np.asarray(np.cos(np.pi * np.outer(clear, middles)).take(cells, axis=1))


def _used(group: Group) -> int:
    """How many of its coordinates a typical row draws on."""
    return int(np.clip(group.draws + 0.5, 1, len(group.columns)))


def _terms(points: Points, group: Group, count: int) -> Array:
    """A few rows at a time, since a long simulation's draws are most of the memory in use."""
    rows = max(_CHUNK_VALUES // len(group.columns), 1)
    chunks = (points[at : at + rows][:, group.columns] for at in range(0, len(points), rows))
    return np.hstack([_sums(chunk, group, count) for chunk in chunks])


def _sums(points: Points, group: Group, count: int) -> Array:
    """At most `count` terms: smooth functions of the draws, summed over stretches of them."""
    used = _used(group)
    z, u = points.normals[:, :used], points.uniforms[:, :used] - 0.5
    shapes = (z, z * z, u, u * u)[: min(count, _SHAPES) if used * 2 <= count else min(count, 2)]
    if used <= count // len(shapes):
        return np.vstack([shape.T for shape in shapes])
    starts = np.linspace(0, used, count // len(shapes), endpoint=False).astype(int)
    stretches = np.eye(len(starts)).repeat(np.diff(starts, append=used), axis=1)
    return np.vstack([stretches @ shape.T for shape in shapes])
