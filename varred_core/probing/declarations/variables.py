"""Turn the user's auxiliaries into variables that techniques can run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.capture.seeds import Seeds
from varred_core.draws.sites import Layout
from varred_core.errors import ModelError, ProblemError, Refuted
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.law import IndependentLaw, Law
from varred_core.models.declared import Calling, DeclaredModel
from varred_core.models.inputs import Inputs, InputsAlone
from varred_core.models.integrand import Batch
from varred_core.models.references import Reference
from varred_core.models.simulated import GivenAuxiliary, SampledAlone
from varred_core.models.simulation import Simulation
from varred_core.models.variables import ConditionalMean, Variable
from varred_core.probing.calling.simulations import Tracer
from varred_core.probing.probed import Model
from varred_core.problems.forms import is_vectorized
from varred_core.problems.problem import Auxiliary, Problem, flatten


@dataclass
class Resolver:
    problem: Problem
    model: Model
    survey: Batch
    evaluator: Evaluator
    refute: Callable[[Refuted], None]

    def variables(self) -> Iterator[Variable]:
        width = sum(values[0].size for values in self.survey.variables.values())
        limits.require_within(width, limits.AUXILIARY_VALUES, "auxiliary values", "Declare fewer.")
        labels: list[str] = []
        for auxiliary in self.problem.auxiliary:
            repeats = labels.count(auxiliary.label)
            labels.append(auxiliary.label)
            label = f"{auxiliary.label} (declaration {repeats + 1})" if repeats else auxiliary.label
            yield self._resolve(auxiliary, Variable(label, auxiliary.names))

    def _resolve(self, auxiliary: Auxiliary, variable: Variable) -> Variable:
        width = variable.values(self.survey).shape[1]
        if auxiliary.mean is not None:
            mean = flatten(auxiliary.mean)
            if len(mean) != width and (len(mean) > 1 or len(auxiliary.names) > 1):
                raise ProblemError(
                    f"{variable.label} has {width} values, but its mean has {len(mean)}."
                )
            variable = replace(variable, declared_mean=np.broadcast_to(mean, width))
        laws = auxiliary.laws()
        if laws is not None and sum(law.size for law in laws) != width:
            raise ProblemError(
                f"{variable.label} has {width} values; give a distribution of that size."
            )
        if isinstance(self.model, DeclaredModel) and (
            drawn := self.model.restricted(auxiliary.names)
        ):
            variable = self._as_input(replace(variable, drawn=drawn), self.model, laws)
        elif laws is not None:
            variable = self._with_laws(auxiliary, variable, laws)
        if auxiliary.sample is not None and not variable.is_input:
            variable = self._with_sample(auxiliary.sample, variable)
        if auxiliary.conditional_mean is not None:
            variable = self._with_conditional_mean(auxiliary.conditional_mean, variable)
        return variable

    def _as_input(
        self, variable: Variable, model: DeclaredModel, declared: list[Law] | None
    ) -> Variable:
        """An input's law is known, so whatever was declared of it can be checked exactly."""
        references = [Reference.resolve(name, list(model.inputs.laws)) for name in variable.names]
        wholes = [model.inputs.laws[reference.base] for reference in references]
        laws = tuple(
            whole.element(at)
            for whole, reference in zip(wholes, references, strict=True)
            for at in model.inputs.elements(reference)
        )
        independent = len(laws) == 1 or all(whole.independent for whole in wholes)
        known = replace(
            variable,
            is_input=True,
            declared_mean=None,
            laws=laws,
            independent=independent,
            given=model,
        )
        if declared is not None and not same_laws(laws, _elements(declared)):
            self.refute(
                Refuted(known.declaration("distribution"), "the input's own law is another")
            )
        if variable.declared_mean is not None:
            exact = np.concatenate([law.mean for law in laws])
            if not np.allclose(variable.declared_mean, exact, rtol=1e-6, atol=1e-9):
                evidence = (
                    f"the input's law has mean {', '.join(f'{mean:.7g}' for mean in exact[:5])}"
                )
                self.refute(Refuted(variable.declaration("mean"), evidence))
        return known

    def _with_laws(self, auxiliary: Auxiliary, variable: Variable, laws: list[Law]) -> Variable:
        inputs = Inputs(dict(zip(variable.names, laws, strict=True)))
        drawn = InputsAlone(inputs, [Reference(name, name) for name in variable.names])
        independent = all(law.independent for law in laws)
        variable = replace(variable, laws=_elements(laws), independent=independent, drawn=drawn)
        if auxiliary.sample_given is None or self.evaluator.budget.grant_pilot(8) < 8:
            return variable
        rng = self.evaluator.rng("given")

        def given(rows: int) -> list[Array]:
            return list(inputs.place(inputs.sample(rng, rows)).values())

        role = f"The sample_given of {variable.label}"
        simulation = Simulation(auxiliary.sample_given, role, self._takes_arrays, seeds=self._seeds)
        tracer = Tracer(self.evaluator, given)
        try:
            trace = tracer.trace(simulation)
        except ModelError:
            if not self._scalar_model:
                raise
            trace = tracer.trace(replace(simulation, vectorized=False))
        if self._shares_a_draw(trace.shared_site(), variable.declaration("sample_given")):
            return variable
        first = trace.runs[0]
        self.model.parser.batch(
            first.outputs, first.rows, {}, explain=lambda row: f"a call of {role.lower()}"
        )
        # Strata choose only the auxiliary, so the other draws are not worth a slow inversion.
        traced_simulation = trace.finished()
        if traced_simulation.inversion_cost:
            traced_simulation = replace(traced_simulation, layout=Layout(), inversion_cost=0.0)
        return replace(variable, given=GivenAuxiliary(inputs, traced_simulation, self.model.parser))

    def _with_sample(self, sample: Callable[..., object], variable: Variable) -> Variable:
        role = f"The sample of {variable.label}"
        simulation = Simulation(sample, role, is_vectorized(sample), seeds=self._seeds)
        trace = Tracer(self.evaluator, evaluations=0).trace(simulation)
        if self._shares_a_draw(trace.shared_site(), variable.declaration("sample")):
            return variable
        sampled = SampledAlone(trace.finished(), variable.names)
        first = sampled.read(trace.runs[0].outputs, trace.runs[0].rows)
        if variable.values(first).shape[1] != variable.values(self.survey).shape[1]:
            raise ProblemError(
                f"{simulation.role} must return values of the shape that the model does."
            )
        return replace(variable, sampled=sampled)

    def _with_conditional_mean(
        self, function: Callable[..., object], variable: Variable
    ) -> Variable:
        rows = min(2, len(self.survey))
        if self.evaluator.budget.grant_pilot(rows) < rows:
            return variable
        role = f"The conditional_mean of {variable.label}"
        mean = ConditionalMean(
            function, role, variable.names, self.model.parser, self._takes_arrays
        )
        arguments = [values[:rows] for values in variable.arguments(self.survey)]
        try:
            covered = self.evaluator.attempt(partial(mean.outputs, arguments), rows)
        except ModelError:
            if not self._scalar_model:
                raise
            mean = replace(mean, vectorized=False)
            covered = mean.outputs(arguments)
        if any(target.text not in covered for target in self.model.parser.targets):
            return variable
        return replace(
            variable, conditional_mean=mean, callback_cost=20.0 if mean.vectorized else 2000.0
        )

    def _shares_a_draw(self, site: str | None, declaration: str) -> bool:
        if site is not None:
            self.refute(
                Refuted(declaration, f"the draw at {site} serves all rows: `size` is missing")
            )
        return site is not None

    @property
    def _seeds(self) -> Seeds:
        return Seeds(self.problem.vary_seeds)

    @property
    def _takes_arrays(self) -> bool:
        return self.problem.inputs is not None or is_vectorized(self.problem.model)

    @property
    def _scalar_model(self) -> bool:
        """Whoever wrote a model for one row at a time may have written its callbacks so too."""
        return isinstance(self.model, DeclaredModel) and self.model.calling is not Calling.BATCH


def _elements(laws: list[Law]) -> tuple[IndependentLaw, ...]:
    return tuple(law.element(at) for law in laws for at in range(law.size))


def same_laws(first: tuple[IndependentLaw, ...], second: tuple[IndependentLaw, ...]) -> bool:
    levels = np.linspace(1e-6, 1 - 1e-6, 257)[:, None]
    return len(first) == len(second) and all(
        np.allclose(a.quantile(levels), b.quantile(levels), rtol=1e-9, atol=0)
        and np.allclose(a.mean, b.mean, rtol=1e-9, atol=0, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )
