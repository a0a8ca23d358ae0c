"""What the user could declare or change next, and what it would gain."""

import re
from collections.abc import Iterator

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import OverBudget
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.simulated import SimulatedModel
from varred_core.models.variables import Variable, declaration_name
from varred_core.probing.probed import ProbedModel
from varred_core.problems.arithmetic import is_plain_arithmetic
from varred_core.problems.parameters import settable
from varred_core.reporting.contents import Note
from varred_core.reporting.gains import Gains
from varred_core.reporting.numbers import times
from varred_core.reporting.sentences import listed, plan_name
from varred_core.reporting.versions import discretization
from varred_core.reporting.warnings import FINDINGS_AS_TIPS
from varred_core.scheduling.race import rules
from varred_core.scheduling.race.planning import lacks_only_budget
from varred_core.scheduling.result import Result
from varred_core.statistics.evidence import REFUTES
from varred_core.techniques.registry import Registry

_FIRST_RIVAL = int(rules.LEAST_TRIAL / rules.RACE_SHARE)
_LEAST_PATHS = 100
_PATH_COUNT = re.compile(
    r"path|sim|sample|trial|scenario|rep|run|draw|iter|size|^[nmi]$", re.IGNORECASE
)
_MOST_NAMED = 3
_MOST_VARIABLES, _MOST_DECLARATIONS = 20, 2
_VECTORIZED_ROW, _VECTORIZED_DRAW = 20e-9, 15e-9  # seconds, in a typical vectorized model
_LARGEST_PROMISE = 100
_GOOD_GAIN = 5.0  # what a control of correlation 0.9 gives
_WORTH_WORKERS = 20.0  # seconds: ten times what processes take to start


def tips_of(result: Result, gains: Gains, registry: Registry, evaluator: Evaluator) -> list[Note]:
    found = [
        *discretization(result),
        *_reliance(result, gains),
        *((f.code, f.message) for f in result.facts.findings if f.code in FINDINGS_AS_TIPS),
        *_size(result),
        *_settings(result),
        *_speed(result, evaluator),
        *_budget(result, registry, evaluator),
        *_declarations(result, gains),
    ]
    return [Note(code=code, message=message) for code, message in found]


def _reliance(result: Result, gains: Gains) -> Iterator[tuple[str, str]]:
    """Say so when a declaration could be wrong by more than the interval, unnoticed."""
    reading, declarations = result.reading, list(dict.fromkeys(result.plan.rests_on))
    if not declarations or reading is None:
        return
    watched = reading.sample.terms is not None and result.stage and result.stage.roles.checks
    sampled_given = any(declared.startswith("sample_given") for declared in declarations)
    rows = reading.rows if watched and not sampled_given else len(result.facts.survey)
    unnoticed = REFUTES * np.sqrt(gains.plain_variance / rows) * result.facts.survey.units[0]
    if not unnoticed <= reading.targets[0].half_width * result.units[0]:
        named = listed(declarations, _MOST_NAMED)
        yield (
            "rests-on-declaration",
            f"The interval rests on the declared {named}: an error there that moves the answer by "
            f"less than about {unnoticed:.1g} would not have been seen.",
        )


def _settings(result: Result) -> Iterator[tuple[str, str]]:
    first = result.reading.targets[0] if result.reading else None
    rare = first and first.binary and first.events is not None and not result.systems_agree(first)
    if rare and result.facts.survey.batch.margin is None:
        yield (
            "use-threshold",
            "Return the quantity itself and give above= or below=: varred can then steer toward "
            "the event, down to chances of 1e-12.",
        )
    if result.is_near_zero:
        yield "use-atol", "Give atol, the absolute error that you can accept."


def _size(result: Result) -> Iterator[tuple[str, str]]:
    """A whole number that is named like a count of paths, in a model that draws as many."""
    probed = result.facts.systems[0].probed
    if probed.problem.size or probed.problem.inputs is not None:
        return
    for name, value in settable(probed.problem.model, {}).items():
        is_count = type(value) is int and _LEAST_PATHS <= value <= 2 * probed.model.footprint
        if (
            is_count
            and _PATH_COUNT.search(name)
            and not probed.vectorized
            and _draws_arrays(probed)
        ):
            yield (
                "use-size",
                f"If the model returns a mean over {name} paths, give size={name!r} (--size "
                f"{name}): varred can then steer each path, and gain far more.",
            )
            return


def _draws_arrays(probed: ProbedModel) -> bool:
    model = probed.model
    return isinstance(model, SimulatedModel) and any(
        site.source.bulk for site in model.simulation.layout.sites
    )


def _speed(result: Result, evaluator: Evaluator) -> Iterator[tuple[str, str]]:
    facts = result.facts
    problems = [system.probed.problem for system in facts.systems if not system.probed.vectorized]
    seconds = facts.survey.seconds_per_row()
    if problems and np.isfinite(seconds) and all(is_plain_arithmetic(p.model) for p in problems):
        how = "to take arrays of rows" if problems[0].inputs else "as simulate(rng, n)"
        gain = seconds / (_VECTORIZED_ROW + _VECTORIZED_DRAW * facts.integrand.dimension)
        yield (
            "vectorize",
            f"The model runs one row at a time. Written {how}, it could be up to "
            f"{times(float(f'{np.clip(gain, 2, _LARGEST_PROMISE):.0g}'))} faster.",
        )
    if evaluator.workers.is_local and evaluator.budget.clock.elapsed > _WORTH_WORKERS:
        yield "use-workers", "With workers=N (--workers N), N cores give the same answer sooner."


def _budget(result: Result, registry: Registry, evaluator: Evaluator) -> Iterator[tuple[str, str]]:
    """The next budget at which more techniques would be tried."""
    choice, goal = result.outcome.choice, result.goal
    if choice is None or result.converged or result.is_telescoped or result.calls:
        return
    unaffordable = [name for name, why in choice.obstacles.items() if isinstance(why, OverBudget)]
    techniques = [registry.techniques[name] for name in unaffordable if name in registry.techniques]
    # What a tilt needs in order to learn depends on the problem, so only its own figure is quoted.
    openings = [
        (part, max(part.pays_from, 0 if part.tilts else _FIRST_RIVAL)) for part in techniques
    ]
    spent = goal.n or choice.stage.evaluations
    budgets = {
        part.name: at
        for part, at in openings
        if at > spent and lacks_only_budget(part, result.facts, evaluator, at)
    }
    if opening := min(budgets.values(), default=None):
        names = [plan_name([name]) for name, at in budgets.items() if at == opening]
        yield (
            "raise-budget",
            f"A budget of over {opening:,} evaluations would also try {', '.join(names)}.",
        )


def _declarations(result: Result, gains: Gains) -> Iterator[tuple[str, str]]:
    facts, batch = result.facts, result.facts.survey.batch
    ordinary = result.reading is not None and result.reading.targets[0].events is None
    if (
        not (facts.variables or result.is_telescoped or result.calls)
        and ordinary
        and gains.variance_ratio < _GOOD_GAIN
    ):
        yield (
            "declare-auxiliary",
            "Declare an Auxiliary: a quantity that moves with the target and whose mean or law you "
            "know. A correlation of 0.9 cuts plain Monte Carlo's variance 5x.",
        )
    if facts.located is not None:
        return
    tips = [
        tip
        for variable in facts.variables[:_MOST_VARIABLES]
        for tip in _next_for(variable, variable.values(batch), batch.values[:, 0])
        if declaration_name(*tip[1:]) not in facts.refuted_declarations
    ]
    for gain, keyword, label in sorted(tips, reverse=True)[:_MOST_DECLARATIONS]:
        if gain > 1.05:
            yield (
                f"declare-{keyword.replace('_', '-')}",
                f"Declaring the {keyword} of {label} would cut plain Monte Carlo's variance "
                f"about {times(gain)}.",
            )


def _next_for(variable: Variable, values: Array, target: Array) -> Iterator[tuple[float, str, str]]:
    """The declarations that the variable lacks, each with its gain as far as the survey shows."""
    if (
        len(target) < 32 + 4 * values.shape[1]
        or not target.var() > 0
        or not np.isfinite(values.var())
    ):
        return
    centred, deviations = target - target.mean(), values - values.mean(axis=0)
    fitted = deviations @ np.linalg.lstsq(deviations, centred)[0]
    linear = float(np.clip(fitted.var() / centred.var(), 1e-6, 1 - 1e-6))
    key = values[:, 0] if values.shape[1] == 1 else fitted
    bins = np.unique(np.quantile(key, np.linspace(0, 1, min(len(key) // 16, 32)))).searchsorted(key)
    counts = np.bincount(bins)
    between = (np.bincount(bins, centred) ** 2 / counts.clip(1)).sum() / (centred @ centred)
    explained = float(np.clip(between - np.count_nonzero(counts) / len(key), linear, 1 - 1e-6))
    if variable.conditional_mean is None:
        yield 1 / explained, "conditional_mean", variable.label
    if variable.laws is None:
        yield 1 / (1 - explained), "distribution", variable.label
    elif variable.given is None:
        yield 1 / (1 - explained), "sample_given", variable.label
    if variable.mean is None:
        yield 1 / (1 - linear), "mean", variable.label
