"""What a reliability engineer reads: the index, the regions, and the inputs that drive failure."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from varred_core import Array, Chart, Exhibit, NotApplicable, Points, Segment, Summary
from varred_design_point.regions import Regions

_MOST_REGIONS, _MOST_INPUTS, _NAMED_DRIVERS = 8, 8, 3
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class _Element:
    """One number among the inputs."""

    name: str
    importance: float
    """The square of its mean normal score in a region, averaged over the regions."""
    values: Array
    """(k,): at the design points."""


def exhibit_of(regions: Regions, segments: Sequence[Segment], summary: Summary) -> Exhibit:
    """The index is the run's own. The rest is the surrogate's, and has no interval."""
    shares, points = regions.laws.shares, regions.design_points
    segments = segments or [Segment("coordinate", 0, points.shape[1])]
    elements = [element for segment in segments for element in _elements(segment, regions)]
    total = sum(element.importance for element in elements) or 1.0
    drivers = sorted(elements, key=lambda element: -element.importance)[:_MOST_INPUTS]
    importances = {driver.name: driver.importance / total for driver in drivers}
    listed = [element for element in elements if element.name in importances]
    table = np.column_stack(
        [shares, np.linalg.norm(points, axis=1), *(element.values for element in listed)]
    )
    shown = table[np.argsort(-shares)[: min((shares > _LEAST_SHARE).sum(), _MOST_REGIONS)]]
    index = -special.ndtri(summary.mean().value[0].clip(0, 1))
    named = [f"{name} ({share:.0%})" for name, share in importances.items()][:_NAMED_DRIVERS]
    return Exhibit(
        f"The reliability index is {index:.3f}. Failure is driven most by {', '.join(named)}. "
        "The table gives the most likely failure point of each region.",
        ["region", "share", "distance", *(element.name for element in listed)],
        [[f"{rank}", *row] for rank, row in enumerate(shown.tolist(), start=1)],
        Chart("bars", "input", "importance", list(importances), list(importances.values())),
    )


def _elements(segment: Segment, regions: Regions) -> Iterator[_Element]:
    """A simulation's draws and correlated inputs have no values alone, and stay normal scores."""
    law, values = segment.law, regions.design_points[:, segment.columns]
    squares, unit = regions.laws.shares @ regions.laws.centres[:, segment.columns] ** 2, " (score)"
    if law is not None:
        with suppress(NotApplicable):
            values, unit = law.place(law.invert(Points(normals=values))), ""
            squares = np.array([squares[list(law.axes(at))].sum() for at in range(law.size)])
    for index, (square, column) in enumerate(zip(squares, values.T, strict=True)):
        name = segment.name if len(squares) == 1 else f"{segment.name}[{index}]"
        yield _Element(name + unit, float(square), column)
