"""Make every scenario an integrand on shared draws, by probing only a few of them.

Scenarios of one model that differ in plain numbers mostly draw at the same lines. So the first is
probed, and then enough others to see every parameter change. If those draw alike, the rest take
their layout; otherwise each is traced, briefly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from varred_core.decisions.question import Question
from varred_core.decisions.scenarios import Scenario
from varred_core.errors import ModelError, ProblemError, UsageError, suggest
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.outputs import Reference
from varred_core.models.systems import Systems
from varred_core.models.variants import variant_of
from varred_core.probing.calling.counts import keys_counted_by, with_keys
from varred_core.probing.first_calls import probe_model
from varred_core.probing.locating import about_outputs, figures_of
from varred_core.probing.pairing import target_order
from varred_core.probing.probed import ProbedModel
from varred_core.problems.parameters import is_number, label
from varred_core.problems.problem import Problem
from varred_core.problems.targets import Derivative, Target, outputs_of

_FIRST_RUNS, _LATER_RUNS = 8, 3
"""Of a trace. A source that these miss is still shared: by its name, if not by coordinates."""


@dataclass(frozen=True)
class Lineup:
    systems: Systems
    """One for each scenario. Their columns are the outputs of each in turn."""
    probed: tuple[ProbedModel, ...]
    """Those that were probed."""
    targets: tuple[Target, ...]
    spent: tuple[int, ...]
    """The evaluations that each scenario's probes took."""

    @property
    def outputs(self) -> Sequence[Reference]:
        return self.probed[0].model.parser.targets

    @property
    def target_names(self) -> list[str]:
        return list(figures_of(self.targets, self.outputs))


def line_up(
    scenarios: Sequence[Scenario], question: Question, evaluator: Evaluator, *, tangled: bool
) -> Lineup:
    asked = (*question.targets, *(scenarios[0].problem.target or ()))
    if any(isinstance(target, Derivative) for target in asked):
        raise UsageError("sweep takes no Derivative. Ask advise for that of each scenario.")
    problems = [_aimed(scenario.problem, question) for scenario in scenarios]
    spent, probed = [0] * len(scenarios), dict[int, ProbedModel]()

    def probe(at: int, problem: Problem, *, is_known: bool) -> ProbedModel:
        before, runs = evaluator.budget.spent, _LATER_RUNS if is_known else _FIRST_RUNS
        try:
            return probe_model(problem, evaluator, tangled=tangled, runs=runs, is_known=is_known)
        except (ModelError, ProblemError) as error:
            raise type(error)(f"In the scenario {scenarios[at].name}: {error}") from None
        finally:
            spent[at] += evaluator.budget.spent - before

    lenders: dict[int, int] = {}
    for first, *others in _families(scenarios):
        probed[first] = probe(first, problems[first], is_known=False)
        for at in _witnesses(scenarios, first, others):
            probed[at] = probe(at, problems[at], is_known=True)
        witnesses = [at for at in (first, *others) if at in probed]
        are_alike = len({_sources(probed[at]) for at in witnesses}) == 1
        widest = max(witnesses, key=lambda at: probed[at].model.dimension)
        for at in others:
            if are_alike:
                lenders[at] = widest
            elif at not in probed:
                probed[at] = probe(at, problems[at], is_known=True)
    keys = tuple(key for each in probed.values() for key in keys_counted_by(each, evaluator))
    for at, each in probed.items():
        _require_independent_rows(each, scenarios[at])
        probed[at] = with_keys(each, keys, partial(probe, at, is_known=True))
    origins = [probed[at if at in probed else lenders[at]].model for at in range(len(scenarios))]
    models = [
        model if at in probed else variant_of(model, problems[at])
        for at, model in enumerate(origins)
    ]
    orders = [target_order(origins[0], model) for model in origins]
    systems = Systems(models, orders, names=[f"the scenario {each.name}" for each in scenarios])
    spent[0] += evaluator.budget.spent - sum(spent)
    targets = _targets(scenarios[0].problem, question, probed[0])
    return Lineup(systems, tuple(probed.values()), targets, tuple(spent))


def _aimed(problem: Problem, question: Question) -> Problem:
    """The problem of the means of the outputs that are needed; by default, of all."""
    if problem.target is None:
        return problem
    return about_outputs(problem.aimed_at([*dict.fromkeys([*problem.target, *question.targets])]))


def _families(scenarios: Sequence[Scenario]) -> list[list[int]]:
    """Those of one model whose parameters have the same names, and differ only as numbers."""
    families: dict[object, list[int]] = {}
    for at, scenario in enumerate(scenarios):
        kinds = frozenset((name, _kind(value)) for name, value in scenario.parameters.items())
        families.setdefault((id(scenario.origin), kinds), []).append(at)
    return list(families.values())


def _kind(value: object) -> object:
    """A text or a switch may choose other code, and an object may hold a generator."""
    if isinstance(value, str | bool):
        return label(value)
    is_numeric = all(map(is_number, value if isinstance(value, list | tuple) else [value]))
    return None if is_numeric else id(value)


def _witnesses(scenarios: Sequence[Scenario], first: int, others: list[int]) -> list[int]:
    """A few of the others, among which each parameter that varies is unlike the first's."""
    own = scenarios[first].parameters
    unlike = {
        at: {name for name, value in scenarios[at].parameters.items() if _differs(value, own[name])}
        for at in reversed(others)  # the far corner of a grid
    }
    unseen, chosen = set[str]().union(*unlike.values()), []
    while unseen:
        chosen.append(max(unlike, key=lambda at: len(unlike[at] & unseen)))
        unseen -= unlike[chosen[-1]]
    return chosen


def _differs(value: object, other: object) -> bool:
    return value is not other and value != other


def _sources(probed: ProbedModel) -> object:
    """How it is called, where it draws and what it returns."""
    names = frozenset((segment.name, segment.family) for segment in probed.model.segments)
    return probed.vectorized, names, tuple(target.text for target in probed.model.parser.targets)


def _require_independent_rows(probed: ProbedModel, scenario: Scenario) -> None:
    if probed.interaction:
        raise ProblemError(
            f"In the scenario {scenario.name}, the model's rows depend on the others of their "
            f"batch: {probed.interaction}. A sweep needs independent rows. Make the model "
            "`simulate(rng)`, which draws a whole batch and returns its mean."
        )


def _targets(problem: Problem, question: Question, probed: ProbedModel) -> tuple[Target, ...]:
    outputs = probed.model.parser.targets
    texts = [output.text for output in outputs]
    for target in question.targets:
        for name in outputs_of(target):
            if name not in texts:
                raise UsageError(f"The model has no target {name!r}. {suggest(name, texts)}")
    return tuple(dict.fromkeys([*question.targets, *(problem.target or texts)]))
