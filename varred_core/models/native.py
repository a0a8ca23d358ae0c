"""A simulation left to draw from the global generators, at the speed of the user's own loop."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.simulated import SimulatedModel
from varred_core.problems.forms import Argument

_lock = threading.Lock()
_WORD = 2**32


class Native(Integrand):
    """Each block seeds the generators, and puts them back as they were."""

    dimension = 0

    def __init__(self, model: SimulatedModel) -> None:
        self._model, self.cost, self.footprint = model, model.cost, model.footprint

    @classmethod
    def of(cls, model: Integrand) -> "Native | None":
        """None if the model has a generator of its own, or may seed one."""
        if not isinstance(model, SimulatedModel):
            return None
        simulation, form = model.simulation, model.simulation.form
        is_bare = form.argument is Argument.NOTHING and not form.takes_a_seed
        has_own = (
            simulation.rerouting is None
            or simulation.rerouting.may_seed
            or simulation.seeds.history
        )
        return cls(model) if is_bare and not (has_own or simulation.vectorized) else None

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return replace(self.sample(len(points), rng), points=points)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        simulation = self._model.simulation
        with _lock, _seeded(int(rng.integers(2**63))):
            outputs = simulation.call(simulation.function, lambda row: (), rows, ())
        return self._model.read(outputs, rows)


def has_the_generators_to_itself() -> bool:
    """Another of the user's threads may be drawing from them."""
    return all(each.daemon or each is threading.current_thread() for each in threading.enumerate())


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    states = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    random.seed(seed)
    np.random.seed([1, *divmod(seed, _WORD)])  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002
