"""An auxiliary that can be sampled by itself is a cheaper version too.

Beside the full model it is read from that model's rows, at no cost. Alone, it is its `sample`. The
sum is exact only if those two have one law, which the user has declared and the rows go on testing.
"""

from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import Refuted
from varred_core.models.integrand import Batch
from varred_core.models.outputs import OutputParser, Outputs
from varred_core.models.simulated import SampledAlone
from varred_core.models.variables import Variable
from varred_core.probing.declarations.audit import unlike_draws
from varred_core.probing.facts import Facts
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.reading import refutation
from varred_core.scheduling.stages.stage import Stage
from varred_core.statistics import evidence


class OwnOutput(SampledAlone):
    """One number, which stands in for the model's one target."""

    evaluations = 1

    def __init__(self, variable: Variable, parser: OutputParser, survey: Batch) -> None:
        sample = variable.sampled
        assert isinstance(sample, SampledAlone)
        super().__init__(sample.simulation, sample.names)
        self.variable, self._parser = variable, parser
        self.declaration = variable.declaration("sample")
        self._surveyed = self.values_in(survey)

    def read(self, outputs: Outputs, rows: int, draws: tuple[Array, ...] = ()) -> Batch:
        batch = super().read(outputs, rows, draws)
        return replace(batch, values=self.values_in(batch))

    def values_in(self, batch: Batch) -> Array:
        """From its own rows or the full model's."""
        return self._parser.in_units(self.variable.values(batch))

    def refuted_by(self, beside: Stage, alone: Stage) -> Refuted | None:
        """From its two terms. Their first rows show its law, and all of them its columns' means."""
        ours, theirs = np.append(self._surveyed, _first_draws(beside)), _first_draws(alone)
        if evidence.same_ranks(ours, theirs, beside.evaluator.rng("ties")) > evidence.REFUTES:
            unit = 1.0 if self._parser.units is None else self._parser.units[0]
            return Refuted(self.declaration, unlike_draws(ours * unit, theirs * unit))
        return refutation(beside, (), due=alone.estimate())


def _first_draws(term: Stage) -> Array:
    """Of its last version."""
    kept = term.kept()
    assert kept is not None
    assert kept.batch.own is not None
    return kept.batch.own[:, -1, 0]


def own_output(facts: Facts, request: Request) -> OwnOutput | None:
    """If its `sample` is all that the user has declared, and nothing asked for bars versions."""
    probed, wants_rows = facts.systems[0].probed, facts.survey.evaluator.spool is not None
    problem = probed.problem
    is_barred = wants_rows or request.sensitivity or facts.is_comparison or not request.is_free
    has_other_ways = problem.cheaper or problem.hints or problem.monotone is not None
    if is_barred or has_other_ways or len(facts.variables) != 1:
        return None
    (variable,) = facts.variables
    knows_more = variable.mean is not None or variable.laws or variable.conditional_mean
    if knows_more or variable.sampled is None:
        return None
    if variable.values(facts.survey.batch).shape[1] > 1 or len(probed.model.parser.targets) > 1:
        return None
    return OwnOutput(variable, probed.model.parser, facts.survey.batch)
