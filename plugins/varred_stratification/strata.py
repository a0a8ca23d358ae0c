"""Strata as boxes of the unit cube: which coordinates to cut, and where."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from varred_core import (
    Array,
    Chart,
    Exhibit,
    IndependentLaw,
    Integrand,
    NotApplicable,
    Pilot,
    Points,
    Sampler,
    Summary,
    Variable,
)

MOST_STRATA = 65_536
_LEAST_ROWS, _USUAL_ROWS = 4, 40
"""For each stratum: to have a variance at all, and one that the interval can rest on."""
_FINE_ENOUGH, _FINE_GRID = 64, 1024
"""More strata gain little. A grid may have more if it is forced: its trial would not fit a race."""
_MOST_AXES = 10  # halving each makes the finest grid
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 64, 16, 1024
_LEADING_AXES, _LEAST_INFLUENCE = 3, 1 / 4
"""With no auxiliary, so many draws are cut, if they explain this share of what the first does."""
_SHOWN_STRATA = 1024
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


@dataclass(frozen=True)
class Axis:
    """A coordinate to cut, and the law that it is inverted through, if that is known."""

    label: str
    coordinate: int
    law: IndependentLaw | None = None

    def partition(self, bins: int) -> tuple[Array, Array]:
        """The inner edges of the strata: as values, and as uniforms."""
        levels = np.arange(1, bins) / bins
        return self.law.partition(bins) if self.law and bins > 1 else (levels, levels)


class Strata(Sampler):
    probabilities: Array
    cost = 40.0

    def __init__(self, integrand: Integrand, axes: list[Axis], bins: int) -> None:
        self.integrand, self._dimension, self._axes = integrand, integrand.dimension, axes
        self._edges, inner = zip(*(axis.partition(bins) for axis in axes), strict=True)
        if math.prod(len(cuts) + 1 for cuts in inner) > MOST_STRATA:
            raise NotApplicable(f"that makes more than {MOST_STRATA:,} strata; ask for fewer bins")
        bounds = [np.concatenate([[0], cuts, [1]]) for cuts in inner]
        self._lows = [
            mesh.ravel() for mesh in np.meshgrid(*(b[:-1] for b in bounds), indexing="ij")
        ]
        self._widths = [mesh.ravel() for mesh in np.meshgrid(*map(np.diff, bounds), indexing="ij")]
        self.probabilities = np.prod(self._widths, axis=0)
        self.least_units = _LEAST_ROWS * len(self.probabilities)
        self.allocate(self.probabilities)

    def allocate(self, shares: Array) -> None:
        self._cumulative = np.cumsum(shares / shares.sum())[:-1] * 2.0**64

    def points(self, start: int, units: int, rng: np.random.Generator) -> Points:
        """Every stratum gets a few rows first. Then the golden ratio keeps each near its share."""
        numbers = np.arange(start, start + units, dtype=np.uint64)
        labels = self._cumulative.searchsorted((numbers * _GOLDEN).astype(float))
        opening = max(self.least_units - start, 0)
        labels[:opening] = numbers[:opening] % len(self.probabilities)
        return self.within(labels, rng)

    def within(self, labels: Array, rng: np.random.Generator) -> Points:
        u = Points.random(rng, len(labels), self._dimension).uniforms
        for axis, lows, widths in zip(self._axes, self._lows, self._widths, strict=True):
            inside = lows.take(labels) + widths.take(labels) * u[:, axis.coordinate]
            u[:, axis.coordinate] = np.minimum(inside, 1 - 2.0**-53)
        return Points(u, strata=labels)

    def exhibit(self, summary: Summary, allocation: str) -> Exhibit:
        label = ", ".join(axis.label for axis in self._axes)
        tops = ([*(f"{edge:.4g}" for edge in edges), "max"] for edges in self._edges)
        names = list(map(", ".join, itertools.islice(itertools.product(*tops), _SHOWN_STRATA)))
        columns = (
            self.probabilities,
            summary.counts,
            summary.means[:, 0],
            np.sqrt(summary.variances[:, 0]),
        )
        rows = list(zip(names, *(column.tolist() for column in columns), strict=False))
        heading = "up to" if len(self._axes) > 1 else f"{label} up to"
        return Exhibit(
            f"{len(self.probabilities):,} strata of {label}, with {allocation} allocation.",
            (heading, "probability", "rows", "mean", "spread"),
            rows,
            Chart("bars", heading, "rows", names, summary.counts[: len(names)].tolist()),
        )


def choose_strata(pilot: Pilot, bins: int | None) -> tuple[Strata, tuple[str, ...]]:
    """The strata, and the declarations that they rest on."""
    integrand, axes, rests_on = _declared_axes(pilot)
    if not axes:
        axes = _influential_axes(pilot)
    most = _FINE_GRID if pilot.forced and len(axes) > 1 else _FINE_ENOUGH
    total = np.clip(pilot.run_size // _USUAL_ROWS, 2, most)
    if bins is None:
        axes = axes[: int(math.log2(total))]
    return Strata(integrand, axes, bins or int(total ** (1 / len(axes)) + 1e-9)), rests_on


def _declared_axes(pilot: Pilot) -> tuple[Integrand, list[Axis], tuple[str, ...]]:
    """Auxiliaries that the integrand draws by inversion; else one that it can be given."""
    integrand = pilot.integrand
    driven = [
        variable
        for variable in pilot.variables
        if all(name in integrand.axes for name in variable.names)
    ]
    if driven:
        axes = {
            axis.coordinate: axis for variable in driven for axis in _axes_of(variable, integrand)
        }
        return integrand, list(axes.values())[:_MOST_AXES], ()
    givens = [
        variable
        for variable in pilot.variables
        if variable.given and variable.laws and not variable.is_input
    ]
    if not givens or pilot.reformulated:
        return integrand, [], ()
    best = max(
        givens,
        key=lambda variable: _influence(
            variable.values(pilot.survey), pilot.survey.values[:, 0]
        ).sum(),
    )
    assert best.given is not None
    rests_on = best.declaration("distribution"), best.declaration("sample_given")
    return best.given, _axes_of(best, best.given)[:_MOST_AXES], rests_on


def _axes_of(variable: Variable, integrand: Integrand) -> list[Axis]:
    coordinates = [axis for name in variable.names for axis in integrand.axes[name]]
    laws = variable.laws if variable.laws and variable.independent else ()
    known = len(laws) == len(coordinates)
    labels = [
        name if len(integrand.axes[name]) == 1 else f"{name}[{at}]"
        for name in variable.names
        for at in range(len(integrand.axes[name]))
    ]
    return [
        Axis(labels[at], coordinate, laws[at] if known else None)
        for at, coordinate in enumerate(coordinates)
    ]


def _influential_axes(pilot: Pilot) -> list[Axis]:
    if not pilot.integrand.dimension:
        raise NotApplicable(
            "no auxiliary can be sampled given, and the model makes no draws to cut"
        )
    if pilot.integrand.dimension == 1:
        return [Axis(_label(pilot.integrand, 0), 0)]
    rows = np.clip(_PILOT_SHARE * pilot.run_size, _LEAST_PILOT, _MOST_PILOT)
    points, batch = pilot.sample(int(rows))
    influence = _influence(points.uniforms, batch.weigh(batch.values)[:, 0])
    leading = np.argsort(-influence, kind="stable")[:_LEADING_AXES]
    return [
        Axis(_label(pilot.integrand, int(at)), int(at))
        for at in leading
        if influence[at] >= _LEAST_INFLUENCE * influence.max()
    ]


def _label(integrand: Integrand, coordinate: int) -> str:
    """The strata's edges are then quantile levels, not values."""
    for segment in integrand.segments:
        if 0 <= (element := coordinate - segment.start) < segment.width:
            return f"level of {segment.where or segment.name}" + f"[{element}]" * (
                segment.width > 1
            )
    return f"coordinate {coordinate}"


def _influence(columns: Array, target: Array) -> Array:
    """For each column, the target's sum of squares that a parabola in it explains, roughly."""
    centred, linear = target - target.mean(), columns - columns.mean(axis=0)
    squares = linear * linear
    terms = linear, squares - squares.mean(axis=0)
    explained = [(centred @ term) ** 2 / np.einsum("ij,ij->j", term, term) for term in terms]
    return np.asarray(np.nan_to_num(explained).sum(axis=0))
