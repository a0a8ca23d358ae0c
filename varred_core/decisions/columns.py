"""What a stage of a sweep estimates: each scenario's targets, and its gap to one of them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.decisions.lineup import Lineup
from varred_core.estimands.contrast import Contrast
from varred_core.estimands.estimand import Estimand
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.runs import renumbered
from varred_core.probing.locating import estimand_of, figures_of
from varred_core.problems.targets import Target
from varred_core.scheduling.stages.stage import Stage

_OUTPUTS = "outputs"  # among a batch's variables: (n, scenarios, outputs), as the model gave them


class ScenarioColumns(Integrand):
    """The scenarios that are `present`, of which the first is the reference.

    If they are `compared`, the columns open with each other one's first target less the
    reference's. Then come each one's targets. `sample` has rows of their outputs, to locate those.
    """

    def __init__(
        self,
        lineup: Lineup,
        present: Sequence[int],
        sample: Array,
        targets: Sequence[Target],
        *,
        compared: bool,
    ) -> None:
        self.present, self._systems = list(present), lineup.systems.among(present)
        figures, flat = figures_of(targets, lineup.outputs), sample.reshape(len(sample), -1)
        self.estimands: dict[tuple[int, str], Estimand] = {
            (scenario, name): estimand_of(target, flat, places + at * len(lineup.outputs))
            for at, scenario in enumerate(present)
            for name, (target, places) in figures.items()
        }
        first = next(iter(figures))
        self.contrasts = {
            scenario: Contrast(self.estimands[scenario, first], self.estimands[present[0], first])
            for scenario in (present[1:] if compared else ())
        }
        self.contrast_columns = {scenario: at for at, scenario in enumerate(self.contrasts)}
        widths = (estimand.width for estimand in self.estimands.values())
        ends = list(itertools.accumulate(widths, initial=len(self.contrasts)))
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        self.spans = dict(zip(self.estimands, spans, strict=True))
        inner = self._systems
        self.dimension, self.segments = inner.dimension, inner.segments
        self.cost, self.evaluations = inner.cost, inner.evaluations
        self.breadth = ends[-1] + flat.shape[1]
        self.footprint = max(inner.footprint, self.breadth)

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        batch = self._systems.evaluate(points, rng)
        outputs = batch.values.reshape(len(batch), len(self.present), -1)
        return self._batch(outputs, replace(batch, record=renumbered(batch.record, self.present)))

    def draw_moments(self) -> tuple[Array, Array]:
        return self._systems.draw_moments()

    def outputs_in(self, batch: Batch, scenarios: Sequence[int]) -> Array:
        """(n, scenarios, outputs) of some that are present, from its own rows."""
        return batch.variables[_OUTPUTS][:, self._places(scenarios)]

    def adopt(self, batch: Batch, former: "ScenarioColumns") -> Batch:
        """Its own rows, from those of columns in which all its scenarios were present."""
        places, totals = former._places(self.present), batch.totals
        widths = [len(each.segments) for each in former._systems.systems]
        if totals is not None and totals.shape[1] == sum(widths):
            parts = np.split(totals, np.cumsum(widths)[:-1], axis=1)
            totals = np.hstack([parts[at] for at in places])
        else:
            totals = None
        rest = replace(batch, totals=totals, failures=None, record={})
        return self._batch(former.outputs_in(batch, self.present), rest)

    def _places(self, scenarios: Sequence[int]) -> list[int]:
        places = {scenario: at for at, scenario in enumerate(self.present)}
        return [places[scenario] for scenario in scenarios]

    def _batch(self, outputs: Array, rest: Batch) -> Batch:
        flat = outputs.reshape(len(outputs), -1)
        differences = [contrast.columns(flat)[:1] for contrast in self.contrasts.values()]
        own = [estimand.columns(flat) for estimand in self.estimands.values()]
        return Batch(
            np.vstack([*differences, *own]).T,
            variables={_OUTPUTS: outputs},
            points=rest.points,
            totals=rest.totals,
            used=rest.used,
            failures=rest.failures,
            record=rest.record,
        )


def columns_of(stage: Stage) -> ScenarioColumns:
    assert isinstance(stage.plan.integrand, ScenarioColumns)
    return stage.plan.integrand
