"""Several systems on common random numbers, as one integrand of contrasts between them."""

import copy
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.laws.points import Points
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch, Integrand, Segment
from varred_core.models.reruns import as_system
from varred_core.models.runs import side_by_side
from varred_core.models.simulated import GivenAuxiliary, SimulatedModel

DIFFERENCE = np.array([[1.0, -1.0]])
"""The one contrast of a comparison: the first system less the second."""

_ROUNDING = 1e-14  # of a value's size: what a sum of a thousand terms may lose in another order
_ROWS_FOR_A_SIZE = 64


class Systems(Integrand):
    """k systems with t targets each. Its columns are those targets under each of (m, k) contrasts.

    `orders` lists, for each system, the places of the first system's targets among its own.
    Without contrasts, the columns are each system's own targets in turn. `names` are for errors.
    """

    def __init__(
        self,
        systems: Sequence[Integrand],
        orders: Sequence[Sequence[int]],
        contrasts: Array | None = None,
        names: Sequence[str] = (),
    ) -> None:
        self.systems, self.contrasts = _in_step(systems), contrasts
        self._orders, first = [list(order) for order in orders], self.systems[0]
        self.dimension, self.axes = first.dimension, first.axes
        segments = list(first.segments)
        self._columns: list[Array | slice] = [slice(first.dimension)]
        self._columns += [self._placed(system, segments) for system in self.systems[1:]]
        # A declared law belongs to one system, and so says nothing of the shared coordinates.
        self.segments = tuple(replace(segment, law=None) for segment in segments)
        self._first, self._names = first, list(names)
        self._places = [*map(self._segments_read, self.systems, self._columns)]
        self._add_up()

    def among(self, chosen: Sequence[int]) -> "Systems":
        """Some of the systems, with no contrasts, on the coordinates that they have here."""
        some = copy.copy(self)
        some.systems, some.contrasts = [self.systems[at] for at in chosen], None
        some._orders = [self._orders[at] for at in chosen]
        some._columns = [self._columns[at] for at in chosen]
        some._places = [self._places[at] for at in chosen]
        some._names = self._names and [self._names[at] for at in chosen]
        some._add_up()
        return some

    def _add_up(self) -> None:
        self.cost = sum(system.cost + system.inversion_cost for system in self.systems)
        self.evaluations = sum(system.evaluations for system in self.systems)
        self.footprint = max(system.footprint for system in self.systems)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        seed = int(rng.integers(2**63))
        batches = [self._rows_of(at, points, seed) for at in range(len(self.systems))]
        own = np.array([b.values[:, order] for b, order in zip(batches, self._orders, strict=True)])
        mixed = own if self.contrasts is None else _contrasted(self.contrasts, own)
        values = np.hstack(list(mixed))
        variables = {
            name_in(system, name): column
            for system, batch in enumerate(batches)
            for name, column in batch.variables.items()
        }
        totals = [batch.totals for batch in batches if batch.totals is not None]
        failures = [batch.failures for batch in batches if batch.failures is not None]
        return Batch(
            values,
            outputs=values,
            variables=variables,
            draws=batches[0].draws,
            systems=own[:, :, 0].T,
            own=None if self.contrasts is None else own.transpose(1, 0, 2),
            points=points,
            totals=np.hstack(totals) if totals else None,
            used=self._used(batches),
            failures=np.hstack(failures) if failures else None,
            record=side_by_side(batches),
        )

    def _rows_of(self, at: int, points: Points, seed: int) -> Batch:
        try:
            own = points[:, self._columns[at]]
            with as_system(at):
                return self.systems[at].evaluate(own, np.random.default_rng(seed))
        except (ModelError, ProblemError) as error:
            if not self._names:
                raise
            raise type(error)(f"In {self._names[at]}: {error}") from None

    def _used(self, batches: Sequence[Batch]) -> Array | None:
        """A coordinate is used if any system uses it."""
        used = np.zeros((len(batches[0]), len(self.segments)), int)
        for batch, (own, shared, skipped, widths) in zip(batches, self._places, strict=True):
            if batch.used is None:
                return None
            used[:, shared] = np.maximum(
                used[:, shared], np.clip(batch.used[:, own] - skipped, 0, widths)
            )
        return used

    def _segments_read(self, system: Integrand, columns: Array | slice) -> Array:
        """(4, m), for each stretch of a system's segment that begins a shared one: the places of
        both, the coordinates of its own before the stretch, and the shared one's width."""
        placed = np.arange(self.dimension)[columns]
        starts = {
            each.start: (at, each.width) for at, each in enumerate(self.segments) if each.width
        }
        stretches = [
            (own, starts[column][0], skipped, starts[column][1])
            for own, segment in enumerate(system.segments)
            for skipped, column in enumerate(placed[segment.columns].tolist())
            if column in starts
        ]
        return np.array(stretches, int).reshape(-1, 4).T

    def draw_moments(self) -> tuple[Array, Array]:
        return self._first.draw_moments()

    def restricted(self, names: Sequence[str]) -> Integrand | None:
        return self.systems[0].restricted(names)

    def _placed(self, system: Integrand, segments: list[Segment]) -> Array:
        """The coordinates that the system reads. What it cannot share is added to `segments`."""
        columns = np.empty(system.dimension, np.intp)
        partners = paired_segments(segments, system.segments)
        for segment in system.segments:
            partner = partners.get(segment)
            shared = range(self.dimension)[partner.columns][: segment.width] if partner else ()
            own = range(self.dimension, self.dimension + segment.width - len(shared))
            columns[segment.columns] = [*shared, *own]
            if own:
                segments.append(replace(segment, start=own.start, width=len(own)))
            self.dimension += len(own)
        return columns


def _contrasted(contrasts: Array, own: Array) -> Array:
    """(m, n, t), from (k, n, t). A column that is mere rounding in every row is exactly zero.

    Rounding errors can all lean one way, and would then pass for a difference between the systems.
    """
    mixed = np.tensordot(contrasts, own, axes=1)
    sizes = np.tensordot(np.abs(contrasts), np.abs(own), axes=1)
    # A value that cancels to nearly nothing has been rounded like the usual one.
    sizes += np.median(sizes[:, :_ROWS_FOR_A_SIZE], axis=1, keepdims=True)
    return np.where((np.abs(mixed) <= _ROUNDING * sizes).all(axis=1, keepdims=True), 0.0, mixed)


@dataclass(frozen=True)
class DifferenceOfMeans:
    """The conditional mean of a difference, given an auxiliary that has one law in both systems."""

    first: Callable[[Sequence[Array]], Array]
    second: Callable[[Sequence[Array]], Array]
    order: Sequence[int]

    def __call__(self, arguments: Sequence[Array]) -> Array:
        return np.asarray(self.first(arguments) - self.second(arguments)[:, self.order])


def name_in(system: int, name: str) -> str:
    """What an auxiliary of one of the systems is called among all of theirs."""
    return name + {0: "", 1: " (second)"}.get(system, f" (system {system + 1})")


def paired_segments(first: Sequence[Segment], second: Sequence[Segment]) -> dict[Segment, Segment]:
    """Inputs pair by name. Sources pair by the closest likeness that they have, then by order."""
    partners: dict[Segment, Segment] = {}
    free = list(first)
    for likeness in _LIKENESSES:
        for segment in second:
            alike = (other for other in free if likeness(other, segment))
            if segment not in partners and (partner := next(alike, None)):
                partners[segment] = partner
                free.remove(partner)
    return partners


def _sources_with_one(part: Callable[[str], str]) -> Callable[[Segment, Segment], bool]:
    return lambda a, b: (
        not (a.law or b.law) and a.family == b.family and part(a.name) == part(b.name)
    )


def _path(name: str) -> str:
    return name.partition(";")[0]


@lru_cache(maxsize=4096)
def _unnumbered(name: str) -> str:
    """A source's name as it would be in a copy of the file with a few lines changed."""
    return re.sub(r"line \d+:\w+", "", name)


_LIKENESSES: list[Callable[[Segment, Segment], bool]] = [
    lambda a, b: a.name == b.name and a.family == b.family,
    _sources_with_one(_unnumbered),
    _sources_with_one(_path),
    _sources_with_one(lambda name: _unnumbered(_path(name))),
    _sources_with_one(lambda name: ""),
    lambda a, b: a.law is None or b.law is None,
]


def _in_step(systems: Sequence[Integrand]) -> list[Integrand]:
    """The systems, with paired sources that stay in step past their coordinates too."""
    first, *others = systems
    pairings = [paired_segments(first.segments, other.segments) for other in others]
    widest: dict[str, Segment] = {}
    for own, partner in itertools.chain.from_iterable(pairs.items() for pairs in pairings):
        width = max(widest.get(partner.name, partner).width, own.width)
        widest[partner.name] = replace(partner, width=width)
    return [_widened(first, widest)] + [
        _widened(other, {own.name: widest[partner.name] for own, partner in pairs.items()})
        for other, pairs in zip(others, pairings, strict=True)
    ]


def _widened(system: Integrand, partners: Mapping[str, Segment]) -> Integrand:
    if isinstance(system, DeclaredModel | SimulatedModel | GivenAuxiliary) and system.simulation:
        return system.with_simulation(system.simulation.in_step_with(partners))
    return system
