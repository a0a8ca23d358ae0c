"""What a reliability engineer reads: the index, the regions, and the inputs that drive failure."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from varred_core import Array, Chart, Exhibit, Points, Segment, Summary
from varred_design_point.regions import Regions

_MOST_REGIONS, _MOST_INPUTS, _NAMED_DRIVERS = 8, 8, 3
_LEAST_SHARE = 1e-4


def exhibit_of(regions: Regions, segments: Sequence[Segment], summary: Summary) -> Exhibit:
    """The index is the run's own. The rest is the surrogate's, and has no interval."""
    shares, points = regions.laws.shares, regions.design_points
    shown = np.argsort(-shares)[: min((shares > _LEAST_SHARE).sum(), _MOST_REGIONS)]
    segments = segments or [Segment("coordinate", 0, points.shape[1])]
    columns = [column for segment in segments for column in _inputs(segment, regions)]
    total = sum(importance for _, importance, _ in columns) or 1.0
    drivers = sorted(columns, key=lambda column: -column[1])[:_MOST_INPUTS]
    importances = {name: importance / total for name, importance, _ in drivers}
    listed = [column for column in columns if column[0] in importances]
    rows = [
        [
            f"{rank}",
            float(shares[region]),
            float(np.linalg.norm(points[region])),
            *(float(values[region]) for _, _, values in listed),
        ]
        for rank, region in enumerate(shown, start=1)
    ]
    index = -special.ndtri(summary.mean().value[0].clip(0, 1))
    named = [f"{name} ({share:.0%})" for name, share in importances.items()][:_NAMED_DRIVERS]
    text = (
        f"The reliability index is {index:.3f}. Failure is driven most by {', '.join(named)}. "
        "The table gives the most likely failure point of each region."
    )
    chart = Chart("bars", "input", "importance", list(importances), list(importances.values()))
    heads = ["region", "share", "distance", *(name for name, _, _ in listed)]
    return Exhibit(text, heads, rows, chart)


def _inputs(segment: Segment, regions: Regions) -> Iterator[tuple[str, float, Array]]:
    """Each element's name, its importance, and its (k,) values at the design points.

    The importance is the square of its mean normal score in a region, averaged over the regions.
    A simulation's draws have no units of their own, and stay normal scores.
    """
    law, values = segment.law, regions.design_points[:, segment.columns]
    squares = regions.laws.shares @ regions.laws.centres[:, segment.columns] ** 2
    if law is not None:
        values = law.place(law.invert(Points(normals=values)))
    for index, column in enumerate(values.T):
        name = segment.name if values.shape[1] == 1 else f"{segment.name}[{index}]"
        yield name, float(squares[[index] if law is None else list(law.axes(index))].sum()), column
