"""What a simulation's replications would take in a native loop, where nothing steers their draws.

Where none was run so, since that spends evaluations and may move the user's own generators, a dummy
that makes the same draws, and does nothing else, is timed both ways. The difference is taken out.
"""

import random
import timeit
from collections.abc import Iterable, Sequence
from statistics import median
from typing import Any

import numpy as np

from varred_core.draws.sites import Site
from varred_core.draws.stopwatch import Lap, recorded_laps
from varred_core.laws.points import Points
from varred_core.models.simulation import Simulation
from varred_core.models.tracing import Trace
from varred_core.problems.forms import Argument, Form

_STDLIB_DRAWS = {
    "uniform": ("random", ()),
    "norm": ("gauss", (0.0, 1.0)),
    "expon": ("expovariate", (1.0,)),
    "gamma": ("gammavariate", (1.0,)),
}
_NUMPY_DRAWS = {
    "norm": "normal",
    "expon": "exponential",
    "gamma": "gamma",
    "beta": "beta",
    "poisson": "poisson",
    "binom": "binomial",
}
_TIMED_DRAWS = {False: 2**9, True: 2**15}  # by whether they come in arrays: under a millisecond
_MOST_ROWS = 32  # of a dummy that is called row by row
_TRACED_ROWS = 2, 4, 6  # of a vectorized one; a seed is steered once it has been seen to vary
_REPEATS = 5
_LEAST_NATIVE_SHARE = 1 / 8  # of a steered call: a smaller difference is lost in the timing's noise


def native_seconds(simulations: Sequence[Simulation], laps: Iterable[Lap]) -> float | None:
    """For one replication, on average over these systems; None if no steered call was timed."""
    timed = [lap for lap in laps if lap.role == simulations[0].role]
    if not timed:
        return None
    # Short calls are mostly overhead, and a median ignores those that the system interrupted.
    rows = max(lap.rows for lap in timed)
    steered = median(lap.seconds / lap.rows for lap in timed if 2 * lap.rows >= rows)
    steering = np.mean([_steering_seconds(simulation, rows) for simulation in simulations])
    return float(max(steered - steering, _LEAST_NATIVE_SHARE * steered))


def _steering_seconds(simulation: Simulation, most_rows: int) -> float:
    """What steering adds to one replication's call. Arrays that come ready-made take some off."""
    sites, vectorized = simulation.layout.sites, simulation.vectorized
    work = sum(site.draws / _TIMED_DRAWS[site.source.bulk] for site in sites)
    if not work:
        return 0.0
    dummy, rng = _Dummy(simulation, min(1 / work, 1.0)), np.random.default_rng(0)
    rows = min(max(int(1 / work), 2), most_rows, most_rows if vectorized else _MOST_ROWS)
    form = Form(Argument.SEED) if dummy.seeds else Form()
    trace = Trace(Simulation(dummy.steered, "A dummy", vectorized, form))
    for size in _TRACED_ROWS:
        trace.run(rng, size if vectorized else 1)
    steered = trace.finished()
    points, own = Points.random(rng, rows, steered.dimension), random.Random(0)

    def natively() -> None:
        for size in [rows] if vectorized else [1] * rows:
            dummy.draw(1 if dummy.seeds else rng, size, own)

    with recorded_laps() as laps:
        for _ in range(_REPEATS):
            steered.evaluate(points, rng)
    native = median(timeit.repeat(natively, number=1, repeat=_REPEATS))
    return (median([lap.seconds for lap in laps] or [native]) - native) / rows / dummy.part


class _Dummy:
    """Seeds as many generators as a simulation does, and makes this part of its draws."""

    def __init__(self, simulation: Simulation, part: float) -> None:
        self.part, self.seeds = part, len(simulation.seeds.history)
        self.uses_stdlib, self.vectorized = simulation.uses_stdlib, simulation.vectorized
        self.calls = [
            (*self._method(site), max(round(site.draws * part), 1), site.source.bulk)
            for site in simulation.layout.sites
        ]

    def steered(self, source: Any, rows: int = 1) -> Any:
        self.draw(source, rows, random)
        return np.zeros(rows) if self.vectorized else 0.0

    def draw(self, source: Any, rows: int, stdlib: Any) -> None:
        """`source` is a seed if the simulation seeds, and otherwise a generator of NumPy's."""
        rng = source
        for offset in range(self.seeds):
            if self.uses_stdlib:
                stdlib = random.Random(source + offset)
            if not all(call[0] for call in self.calls):
                rng = np.random.default_rng(source + offset)
        for is_stdlib, name, arguments, count, is_bulk in self.calls:
            method = getattr(stdlib if is_stdlib else rng, name)
            if is_bulk:
                method(*arguments, size=(rows, count))
            else:
                for _ in range(count):
                    method(*arguments)

    def _method(self, site: Site) -> tuple[bool, str, tuple[float, ...]]:
        """Whether the standard library draws for this site, by what method, and of what."""
        family, shapes = site.source.kind
        if self.uses_stdlib and family in _STDLIB_DRAWS and not site.source.bulk:
            name, more = _STDLIB_DRAWS[family]
            return True, name, (*shapes, *more)
        return (
            (False, _NUMPY_DRAWS[family], shapes)
            if family in _NUMPY_DRAWS
            else (False, "random", ())
        )
