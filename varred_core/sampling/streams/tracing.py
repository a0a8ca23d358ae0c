"""Watch a simulation draw, and give each of its call sites some coordinates."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.sampling.outputs import Outputs
from varred_core.sampling.streams.generator import PlannedGenerator
from varred_core.sampling.streams.simulation import Simulation
from varred_core.sampling.streams.sites import UNIFORM, Kind, Place, Site
from varred_core.sampling.streams.tapes import Tape

MOST_COORDINATES = 4096
_UNTABLED_INVERSION = 500.0  # nominal nanoseconds per draw
Shapes = list[tuple[int, ...]]


class Trace:
    """A record of the draws that a simulation made in some runs."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.rows = self.draws = 0
        self._counts: dict[Place, list[int]] = defaultdict(list)  # per replication
        self._calls: dict[Place, dict[int, Shapes]] = defaultdict(dict)  # by the batch's rows
        self._scalars: dict[Place, dict[int, int]] = defaultdict(dict)
        self._sizes: set[int] = set()
        self._kinds: dict[str, set[Kind]] = defaultdict(set)

    def run(self, rng: np.random.Generator, rows: int, given: Sequence[Array] = ()) -> Outputs:
        """Run some independent replications, and note how they drew."""
        tape = self.simulation.tape({}, rng, rows, recording=True)

        def start_row(row: int) -> None:
            if row:
                self._note(tape, 1)
            tape.start_row(row)

        outputs = self.simulation.run(
            PlannedGenerator(rng.bit_generator, tape), rows, given, start_row
        )
        self._note(tape, rows if self.simulation.vectorized else 1)
        for location, kinds in (tape.shapes_seen or {}).items():
            self._kinds[location] |= kinds
        return outputs

    def shared_site(self) -> str | None:
        """In a vectorized simulation, a site that draws the same amount however many rows."""
        if len(self._sizes) < 2:
            return None
        for place, calls in self._calls.items():
            amounts = {(tuple(calls[rows]), self._scalars[place][rows]) for rows in calls}
            if set(calls) == self._sizes and len(amounts) == 1:
                return place.location
        return None

    def finished(self) -> Simulation:
        """The simulation, with coordinates for its call sites."""
        needs = self._vectorized_needs() if self.simulation.vectorized else self._scalar_needs()
        widest = _fair_share([width for width, _ in needs.values()], MOST_COORDINATES)
        sites, start, ordinals, untabled = [], 0, Counter[str](), 0
        for place, (need, axis) in needs.items():
            kind, width = self._kind(place), min(need, widest)
            if width:
                sites.append(
                    Site(place._replace(kind=kind), start, width, ordinals[kind.family], axis)
                )
                ordinals[kind.family] += 1
                start += width
                untabled += width * (kind == UNIFORM and place.location in self._kinds)
        return replace(
            self.simulation,
            sites=tuple(sites),
            draws_per_row=self.draws / max(self.rows, 1),
            inversion_cost=untabled * _UNTABLED_INVERSION,
        )

    def _note(self, tape: Tape, rows: int) -> None:
        self.rows += rows
        self._sizes.add(rows)
        for place, stream in tape.streams.items():
            self.draws += stream.used
            if self.simulation.vectorized:
                self._calls[place][rows], self._scalars[place][rows] = stream.shapes, stream.used
            elif stream.used:
                self._counts[place].append(stream.used)

    def _kind(self, place: Place) -> Kind:
        """A site that always drew the same shape gets that law's table."""
        seen = self._kinds.get(place.location, ())
        if place.kind == UNIFORM and len(seen) == 1 and (kind := next(iter(seen))).shapes:
            return kind
        return place.kind

    def _scalar_needs(self) -> dict[Place, tuple[int, int]]:
        # Where the count varies, leave room for a longer replication than those seen.
        return {
            place: (max(counts) + (max(counts) - min(counts) + 3) // 4, 0)
            for place, counts in self._counts.items()
        }

    def _vectorized_needs(self) -> dict[Place, tuple[int, int]]:
        """A site gets coordinates only if one axis of its first draw always ran over the rows."""
        needs = {}
        for place, calls in self._calls.items():
            if not place.bulk or len(calls) < 2:
                continue
            axes = [
                {axis for axis, length in enumerate(shapes[0]) if length == rows}
                for rows, shapes in calls.items()
            ]
            for axis in sorted(set.intersection(*axes))[:1]:
                widths = [
                    sum(
                        math.prod(each) // rows
                        for each in shapes
                        if each[axis : axis + 1] == (rows,)
                    )
                    for rows, shapes in calls.items()
                ]
                needs[place] = max(widths), axis
        return needs


def _fair_share(needs: list[int], total: int) -> int:
    """The largest cap on each need that keeps their sum within the total."""
    for served, need in enumerate(sorted(needs)):
        if need * (len(needs) - served) > total:
            return total // (len(needs) - served)
        total -= need
    return max(needs, default=0)
