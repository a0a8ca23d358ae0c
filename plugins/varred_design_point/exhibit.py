"""What a reliability engineer reads: the index, the regions, and the inputs that drive failure."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
from scipy import special

from varred_core import Array, Chart, Exhibit, NotApplicable, Points, Segment, Summary
from varred_design_point.regions import Regions

_MOST_REGIONS, _MOST_INPUTS, _NAMED = 8, 8, 3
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
    table = np.column_stack(
        [shares, np.linalg.norm(points, axis=1), *(driver.values for driver in drivers)]
    )
    shown = table[np.argsort(-shares)[: min((shares > _LEAST_SHARE).sum(), _MOST_REGIONS)]]
    means = summary.mean().value
    named = ", ".join([f"{name} ({part:.0%})" for name, part in importances.items()][:_NAMED])
    if len(means) > 1:
        opening = "The tail"
    else:
        opening = f"The reliability index is {-special.ndtri(means[0].clip(0, 1)):.3f}. Failure"
    return Exhibit(
        f"{opening} is driven most by {named}. The table gives each region's most likely point."
        + " The surrogate fits poorly, so the table and the drivers are rough." * regions.are_rough,
        ["region", "share", "distance", *(driver.name for driver in drivers)],
        [[f"{rank}", *row] for rank, row in enumerate(shown.tolist(), start=1)],
        Chart("bars", "input", "importance", list(importances), list(importances.values())),
    )


def _elements(segment: Segment, regions: Regions) -> Iterator[_Element]:
    """A simulation's draws and correlated inputs have no values alone, and stay normal scores."""
    law, values = segment.law, regions.design_points[:, segment.columns]
    squares, unit = regions.laws.shares @ regions.laws.means[:, segment.columns] ** 2, " (score)"
    if law is not None:
        with suppress(NotApplicable):
            values, unit = law.place(law.invert(Points(normals=values))), ""
            squares = np.array([squares[list(law.axes(at))].sum() for at in range(law.size)])
    name = f"{segment.family} at {PurePath(segment.where).name}" if segment.where else segment.name
    for index, (square, column) in enumerate(zip(squares, values.T, strict=True)):
        yield _Element(name + f"[{index}]" * (len(squares) > 1) + unit, float(square), column)
