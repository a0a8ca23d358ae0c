"""A simulation left to draw from real generators, at the speed of the user's own loop."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.capture.lasting import can_be_seeded, seeded_for_a_while
from varred_core.capture.seeds import digest, nth_seed
from varred_core.draws.stopwatch import lap
from varred_core.laws.points import Points
from varred_core.models.failures import Runs
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.simulated import SimulatedModel
from varred_core.problems.forms import Argument

_ROLE = "The native model"  # its laps are not among the steered ones
_ROWS_PER_SEED = 1 / 16  # seeds that come twice then add at most this share to the variance


class Native(Integrand):
    """Each block seeds the generators that outlast a replication, and puts them back."""

    dimension = 0

    def __init__(self, model: SimulatedModel) -> None:
        self._model, self.cost, self.footprint = model, model.cost, model.footprint

    @classmethod
    def of(cls, model: Integrand) -> "Native | None":
        """None if it might move a generator that could not be put back."""
        if not isinstance(model, SimulatedModel) or not model.simulation.only_draws:
            return None
        rerouting = model.simulation.rerouting
        return None if rerouting and not all(map(can_be_seeded, rerouting.lasting)) else cls(model)

    @property
    def most_rows(self) -> float:
        """That can stand for steered ones: none, if they might depend on each other or differ."""
        form, seeds = self._model.simulation.form, self._model.simulation.seeds
        if seeds.vary_all or seeds.varied or seeds.twins or seeds.templates:
            return 0
        if form.takes_a_seed:
            return _ROWS_PER_SEED * 2.0**form.seed_bits
        return 0 if self._may_set_states else np.inf

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        return replace(self.sample(len(points), rng), points=points)

    def sample(self, rows: int, rng: np.random.Generator) -> Batch:
        entropy = int(rng.integers(2**63))
        return self._rows(np.arange(rows), entropy, states=entropy)

    def sample_again(self, rows: int, rng: np.random.Generator) -> Batch:
        """What `sample` gave for an equal `rng`, if the model may be left to itself.

        One that may set a state could pass it on to the next row, so its seeds must decide all.
        """
        if not self._may_set_states:
            return self.sample(rows, rng)
        entropy = int(rng.integers(2**63))
        return self._rows(np.arange(rows)[::-1], entropy, states=entropy + 1)[::-1]

    @property
    def _may_set_states(self) -> bool:
        rerouting = self._model.simulation.rerouting
        return rerouting is not None and rerouting.may_set_states

    def _rows(self, numbers: Array, entropy: int, states: int) -> Batch:
        """The rows of these numbers in a block, whose seeds follow from `entropy`."""
        simulation, form, rows = self._model.simulation, self._model.simulation.form, len(numbers)
        names = [""] * (form.argument is Argument.SEED) + list(form.seed_names)
        seeds = {
            name: nth_seed(
                digest(entropy, name) % 2**form.seed_bits + numbers, form.seed_bits
            ).tolist()
            for name in names
        }
        function = simulation.with_keywords(simulation.function)
        if form.seed_names:
            function = _with_seeds(function, {name: seeds[name] for name in form.seed_names})
        if form.argument is Argument.SEED:
            arguments: list[tuple[Any, ...]] = list(zip(seeds[""]))
        elif form.argument is Argument.GENERATOR:
            arguments = [(np.random.default_rng(states),)] * rows
        else:
            arguments = [()] * rows
        rerouting = simulation.rerouting
        with (
            seeded_for_a_while(rerouting, states) if rerouting else nullcontext(),
            lap(_ROLE, rows),
        ):
            outputs = simulation.call(function, arguments.__getitem__, rows, ())
        return self._model.read(Runs.seeded(outputs, seeds[names[0]]) if names else outputs, rows)


def _with_seeds(function: Callable[..., Any], seeds: Mapping[str, list[int]]) -> Callable[..., Any]:
    """Each call gets the next seed of each name."""
    named = (dict(zip(seeds, row, strict=True)) for row in zip(*seeds.values(), strict=True))
    return lambda *arguments, **keywords: function(*arguments, **keywords, **next(named))
