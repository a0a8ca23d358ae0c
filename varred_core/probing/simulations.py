"""The first few runs of a simulation: what it draws, and what it returns."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from varred_core.arrays import Array
from varred_core.problems.problem import Problem
from varred_core.running.engine import Engine
from varred_core.sampling.integrand import Batch
from varred_core.sampling.outputs import Outputs, Reader
from varred_core.sampling.simulated import SimulatedModel
from varred_core.sampling.streams.simulation import Simulation
from varred_core.sampling.streams.tracing import Trace


def open_simulation(
    problem: Problem, simulation: Simulation, engine: Engine
) -> tuple[SimulatedModel, Batch]:
    if simulation.vectorized and engine.grant_pilot(16) < 16:
        simulation = simulation.row_by_row()  # too few calls to find out whether rows share draws
    trace, runs = traced(simulation, engine)
    reader = Reader.of(problem, runs[0][0])
    model = SimulatedModel(trace.finished(), reader)
    batch = Batch.join([model.read(outputs, rows) for outputs, rows in runs])
    if trace.shared_site():
        return open_simulation(problem, simulation.row_by_row(), engine)
    return model, batch


def traced(
    simulation: Simulation,
    engine: Engine,
    given: Callable[[int], Sequence[Array]] = lambda rows: (),
    evaluations: int = 1,
) -> tuple[Trace, list[tuple[Outputs, int]]]:
    """Watch some runs of a simulation. Returns the trace, and each run's outputs and rows."""
    trace, rng = Trace(simulation), engine.rng("trace")
    runs: list[tuple[Outputs, int]] = []
    for rows in (3, 5, 53) if simulation.vectorized else (1, 1, 6, 24):
        spare = 1 if len(runs) < 2 and simulation.vectorized else 4
        if runs and (
            trace.draws > 2**20 * spare or engine.grant_pilot(spare * rows) < spare * rows
        ):
            break
        started = time.perf_counter()
        outputs = trace.run(rng, rows, given(rows))
        runs.append(({name: _kept(output) for name, output in outputs.items()}, rows))
        engine.charge(rows * evaluations, time.perf_counter() - started)
    return trace, runs


def _kept(output: object) -> object:
    return output.copy() if isinstance(output, np.ndarray | list) else output
