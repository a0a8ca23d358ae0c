"""Drive a version that takes fewer steps by the draws of one that takes more.

Each of its draws gets the normal score (z_1 + ... + z_k) / sqrt(k) of k of the other's. The sums
are independent and standard, so its law is exactly kept, and its path follows the finer one.
"""

from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.laws.points import Points
from varred_core.models.integrand import ChangeOfVariables, Integrand, Segment
from varred_core.models.systems import paired_segments

STRIDES = 1, 0, 2, 3, 4
"""The draws that one step takes from a source, likeliest first. 0 is for no sums at all: a series
that is cut short shares its first terms."""


class Coarsened(ChangeOfVariables):
    """A version, on sources that are as wide as those of a finer one."""

    def __init__(self, inner: Integrand, finer: Integrand, stride: int) -> None:
        super().__init__(inner)
        partners, start = _longer_partners(inner, finer), 0
        segments, self._sums = [], list[tuple[slice, Array]]()
        for own in inner.segments:
            partner = partners.get(own)
            width = own.width + (partner.width if partner else 0)
            groups = _groups(own, partner, stride) if partner else np.arange(own.width)
            segments.append(replace(own, start=start, width=width))
            self._sums.append((slice(start, start + len(groups)), groups))
            start += width
        self.segments, self.dimension = tuple(segments), start

    def transform(self, points: Points) -> tuple[Points, None]:
        return Points(
            normals=np.hstack(
                [_summed(points.normals[:, span], groups) for span, groups in self._sums]
            )
        ), None


def takes_fewer_steps(version: Integrand, finer: Integrand) -> bool:
    return bool(_longer_partners(version, finer))


def coupled(version: Integrand, finer: Integrand, stride: int) -> Integrand:
    return Coarsened(version, finer, stride) if takes_fewer_steps(version, finer) else version


def _longer_partners(version: Integrand, finer: Integrand) -> dict[Segment, Segment]:
    pairs = paired_segments(finer.segments, version.segments)
    return {own: other for own, other in pairs.items() if 1 <= _count(own) < _count(other)}


def _count(segment: Segment) -> int:
    return round(segment.draws or 0)


def _groups(own: Segment, partner: Segment, stride: int) -> Array:
    """For each coordinate of the wide source, the one of `own` that it adds to; or -1 for none."""
    groups = np.full(partner.width, -1)
    if stride:
        step, lane = np.divmod(np.arange(min(partner.width, _count(partner))), stride)
        groups[: len(step)] = step * _count(own) // _count(partner) * stride + lane
    else:
        groups = np.arange(partner.width)
    # Those that the finer source has no coordinates for get ones of their own.
    unfed = np.setdiff1d(np.arange(own.width), groups)
    return np.append(np.where(groups < own.width, groups, -1), unfed)


def _summed(scores: Array, groups: Array) -> Array:
    order = np.argsort(groups, kind="stable")[np.count_nonzero(groups < 0) :]
    sizes = np.bincount(groups[order])
    return np.asarray(
        np.add.reduceat(scores[:, order], sizes.cumsum() - sizes, axis=1) / sizes**0.5
    )
