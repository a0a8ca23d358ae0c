"""Find roughly where each quantile, ratio or spread lies, and restate the problem about means."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from varred_core import limits
from varred_core.arrays import Array
from varred_core.errors import ProblemError
from varred_core.estimands.contrast import Contrast
from varred_core.estimands.estimand import Chance, Estimand, Mean
from varred_core.estimands.estimands import Derived, Estimands
from varred_core.estimands.moments import RatioOfMeans, StandardDeviation
from varred_core.estimands.quantiles import QuantileAtThresholds, ShortfallAtThresholds
from varred_core.estimands.slopes import STENCIL, Slope
from varred_core.estimands.successes import AmongSuccesses
from varred_core.estimands.thresholds import Thresholds
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.batches import BatchMeans
from varred_core.models.outputs import Reference
from varred_core.probing.facts import Facts, Located
from varred_core.probing.pairing import contrast_of
from varred_core.probing.stencils import Stencils, stencils_of
from varred_core.probing.survey import Survey
from varred_core.problems.failure_policy import OMIT
from varred_core.problems.problem import Problem
from varred_core.problems.targets import (
    Derivative,
    Probability,
    Quantile,
    Ratio,
    Shortfall,
    Std,
    Target,
    name_of,
    outputs_of,
)

_SHARE_OF_RUN = 1 / 16
_LEAST_ROWS, _COSTLY_ROWS = 24, 64
_MOST_ROWS = {True: 2048, False: 256}  # by whether the model is vectorized
_MOST_VALUES = 2**18


def about_outputs(problem: Problem) -> Problem:
    """The problem of the means of those outputs that its targets are taken of."""
    return problem if problem.wants_only_means else problem.aimed_at(problem.outputs_wanted())


def with_estimands(
    facts: Facts, problems: Sequence[Problem], evaluator: Evaluator, outputs: Survey | None = None
) -> Facts:
    """They are located by the given plain sample of each system's outputs, or by a new one."""
    omits = _all_omit_failures(problems)
    if not any(problem.needs_estimands for problem in problems):
        return facts
    targets, model = problems[0].target or (), facts.systems[0].probed.model
    if set(problems[-1].target or ()) != set(targets):
        raise ProblemError("The two systems have different targets. Give both the same target=.")
    if isinstance(model, BatchMeans) and not all(
        isinstance(target, str | Ratio) for target in targets
    ):
        raise ProblemError(
            "The model's rows depend on the others of their batch, so varred sees only the means "
            "of batches: no quantile, shortfall, chance or spread. Make the rows independent."
        )
    targets = targets or tuple(target.text for target in model.parser.targets)
    figures = figures_of(targets, model.parser.targets)
    stencils = _stencils(facts, figures, evaluator)
    if outputs is None:
        outputs = _outputs_of_each_system(facts, stencils, evaluator)
        if omits or not all(isinstance(target, str | Probability) for target in targets):
            grow_to_locate(outputs, facts, evaluator)
    count, found = len(model.parser.targets), dict[str, Estimand]()
    sample = outputs.batch.values * outputs.units
    if omits and not outputs.batch.failed.all():
        sample = sample[~outputs.batch.failed]
    for name, (target, places) in figures.items():
        if stencils is not None and isinstance(target, Derivative):
            systems = stencils.firsts[target.parameter] + np.arange(len(STENCIL))
            step = stencils.steps[target.parameter]
            found[name] = Slope.of(sample, places[0] + count * systems, step)
            continue
        own = [estimand_of(target, sample, places + count * at) for at in range(len(problems))]
        if omits:
            own = [AmongSuccesses.of(each, count * at, sample) for at, each in enumerate(own)]
        found[name] = Contrast(*own) if facts.is_comparison else own[0]
    limits.require_within(len(found), limits.OUTPUTS, "targets", "Name fewer with target=.")
    # A conditional mean says nothing of the rest of the law, and only the mean of a `sample_given`
    # is tested. Sampling given an input is the model itself.
    variables = tuple(
        replace(
            known,
            conditional_mean=None,
            given=outputs.integrand if known.is_input and known.given else None,
        )
        for known in facts.variables
        if stencils is None  # what is declared holds only where the parameters are
    )
    located = Located(Estimands(found, outputs.units, omits), outputs)
    return restated(replace(facts, variables=variables), located, evaluator)


def estimands_in(sample: Array, problem: Problem, facts: Facts) -> Estimands:
    """Of one system, from a sample of its successes. Under a threshold, that is of the margin."""
    parser, units = facts.systems[0].probed.model.parser, facts.survey.units
    targets = problem.target or tuple(target.text for target in parser.targets)
    found = {
        name: estimand_of(target, sample * units, places)
        for name, (target, places) in figures_of(targets, parser.targets).items()
    }
    if parser.has_threshold:
        found[next(iter(found))] = Chance(0, 0.0, 1)
    if omits := problem.on_failure == OMIT:
        found = {name: AmongSuccesses.of(each, 0, sample * units) for name, each in found.items()}
    return Estimands(found, units, omits)


def _all_omit_failures(problems: Sequence[Problem]) -> bool:
    omitting = {problem.on_failure == OMIT for problem in problems}
    if len(omitting) > 1:
        raise ProblemError("Only one system omits its failed runs. Give both the same on_failure.")
    if True in omitting and problems[0].wants_derivatives:
        raise ProblemError(
            "A derivative cannot omit failed runs. Give on_failure the number that one counts as."
        )
    return True in omitting


def restated(facts: Facts, located: Located, evaluator: Evaluator) -> Facts:
    """The facts of the problem of the estimands' columns."""
    estimands, model = located.estimands, located.outputs.integrand
    survey = Survey(Derived(model, estimands), evaluator, estimands.derive(located.outputs.batch))
    survey.units, survey.offsets = estimands.linearization()
    variables = []
    for known in facts.variables:
        given = known.given.inner if isinstance(known.given, Derived) else known.given
        variables.append(replace(known, given=given and Derived(given, estimands)))
    return replace(facts, survey=survey, variables=tuple(variables), located=located)


def figures_of(
    targets: Sequence[Target], known: Sequence[Reference]
) -> dict[str, tuple[Target, Array]]:
    """By its name in a report: each figure's target, and the places of its outputs."""
    return {
        name_of(target, tuple(known[at].text for at in elements)): (target, elements)
        for target in targets
        for elements in _elements(target, known)
    }


def _stencils(
    facts: Facts, figures: dict[str, tuple[Target, Array]], evaluator: Evaluator
) -> Stencils | None:
    moved: dict[str, list[int]] = {}
    for target, places in figures.values():
        if isinstance(target, Derivative):
            moved.setdefault(target.parameter, []).append(int(places[0]))
    if not moved:
        return None
    if facts.is_comparison:
        raise ProblemError("compare takes no Derivative. Ask advise for that of each system.")
    centred = sum(map(len, moved.values())) < len(figures)
    return stencils_of(facts.systems[0].probed, moved, evaluator, centred=centred)


def _outputs_of_each_system(
    facts: Facts, stencils: Stencils | None, evaluator: Evaluator
) -> Survey:
    survey, models = facts.survey, [system.probed.model for system in facts.systems]
    if stencils is not None:
        survey = Survey(stencils.systems, evaluator)
        survey.add(1)
    elif len(models) > 1:
        survey = Survey(contrast_of(models, np.eye(len(models))), evaluator)
        survey.units = np.tile(np.broadcast_to(facts.survey.units, len(facts.targets)), len(models))
        survey.add(1)
    return survey


def grow_to_locate(survey: Survey, facts: Facts, evaluator: Evaluator) -> None:
    budget = min(evaluator.budget.goal.n or math.inf, facts.horizon) / survey.integrand.evaluations
    # With no budget to take a share of, only rows that go unnoticed can be spared.
    wanted = budget * _SHARE_OF_RUN if math.isfinite(budget) else max(survey.spare(), _COSTLY_ROWS)
    most = min(_MOST_ROWS[facts.vectorized], _MOST_VALUES / len(facts.targets))
    survey.grow(max(min(wanted, most), _LEAST_ROWS))


def _elements(target: Target, known: Sequence[Reference]) -> Iterator[Array]:
    """Where the target's outputs are among the model's: once, or for each element of an array."""
    places = [
        [at for at, element in enumerate(known) if name == element.text]
        or [at for at, element in enumerate(known) if element.is_part_of(name)]
        for name in outputs_of(target)
    ]
    if len({len(place) for place in places} - {1}) > 1:
        raise ProblemError(f"The outputs of {target} are arrays of different sizes.")
    yield from np.column_stack(np.broadcast_arrays(*places))


def estimand_of(target: Target, sample: Array, places: Array) -> Estimand:
    output = int(places[0])
    if isinstance(target, Quantile | Shortfall):
        kind = QuantileAtThresholds if isinstance(target, Quantile) else ShortfallAtThresholds
        return kind(output, target.level, Thresholds.of_sample(sample[:, output], target.level))
    if isinstance(target, Probability):
        return Chance(output, target.threshold, target.side)
    if isinstance(target, Ratio):
        return RatioOfMeans.of(sample, output, int(places[1]))
    return (StandardDeviation if isinstance(target, Std) else Mean).of(sample, output)
