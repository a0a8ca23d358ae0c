"""Close what another build has stored into a stage, after checking that the model is the same."""

from collections.abc import Sequence
from dataclasses import replace

from varred_core.capture.leftovers import leaving_no_proxies
from varred_core.capture.lineages import Tangled
from varred_core.continuation import format_1
from varred_core.continuation.format_1 import Unusable
from varred_core.continuation.stored_stage import StoredStage, is_repeated_by
from varred_core.evaluation.checkpoints.checkpoint import Checkpoint, ClosedStage
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.facts import Facts
from varred_core.probing.first_calls import probe_models
from varred_core.probing.first_look import first_look, known_rows
from varred_core.probing.locating import about_outputs
from varred_core.probing.probed import ProbedModel
from varred_core.probing.repeatability.same_draws import state_carried
from varred_core.problems.problem import Problem
from varred_core.reporting.report import Report
from varred_core.reporting.write_up import write_up
from varred_core.scheduling.choice import Choice, Why
from varred_core.scheduling.learning import Learner
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import result_of
from varred_core.scheduling.scouting.scouts import Scouts
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import refutation
from varred_core.scheduling.stages.stopping import Stop
from varred_core.techniques.technique import Adjustment

_ROWS_TO_VERIFY = 4
_REASON = "Another version of varred chose it, and the checkpoint holds its work."


def closed_stage(
    checkpoint: Checkpoint, problems: Sequence[Problem], request: Request, evaluator: Evaluator
) -> ClosedStage | None:
    """None if there is no work. The evaluator must be set to repeat the stored first calls."""
    with leaving_no_proxies([problem.model for problem in problems]):
        models = probe_models([*map(about_outputs, problems)], evaluator)
        is_old = checkpoint.store.format == 1
        is_same = checkpoint.require_same_model(
            known_rows(models), is_excused=is_old and format_1.may_start_otherwise(models)
        )
        if request.dry_run or not checkpoint.has_open_work:
            return None
        try:
            if not (is_same or (is_old and format_1.differs_by_seeds_alone(models))):
                raise Unusable("the model's first results cannot be matched with the stored ones")
            read = _from_format_1 if is_old else _from_format_2
            report = read(checkpoint, problems, models, request, evaluator)
        except Unusable as reason:
            return ClosedStage(None, str(reason))
        except Tangled:
            return ClosedStage(None, "the model uses one seed in two ways")
    if report is None:
        return None
    warnings = [note for note in report.warnings if note["code"] != "interrupted"]
    return ClosedStage(replace(report, reason=_REASON, warnings=warnings, tips=[]).to_dict())


def _from_format_2(
    checkpoint: Checkpoint,
    problems: Sequence[Problem],
    models: Sequence[ProbedModel],
    request: Request,
    evaluator: Evaluator,
) -> Report | None:
    """The stored report; or a better one, if the run was killed before it had fitted a control."""
    if (so_far := checkpoint.store.read("so far")) is None:
        return None
    report, rounds = Report.from_dict(checkpoint.report_in(so_far)), so_far["rounds"]
    if not rounds or checkpoint.spent or not all(problem.wants_only_means for problem in problems):
        return report
    stored = StoredStage(checkpoint.store.read, rounds)
    if stored.names != report.plan or not _can_be_fitted(stored, request):
        return report
    facts = first_look(models, evaluator)
    if facts.targets != list(report.targets) or not _is_repeated(stored, facts):
        return report
    fitted = _written_up(stored, facts, request, report.evaluations, fit=True)
    if fitted.plan == report.plan:
        return report
    found = [note for note in fitted.warnings if note["code"] == "unseen-event"]
    return replace(fitted, seconds=report.seconds, warnings=report.warnings + found)


def _from_format_1(
    checkpoint: Checkpoint,
    problems: Sequence[Problem],
    models: Sequence[ProbedModel],
    request: Request,
    evaluator: Evaluator,
) -> Report:
    store, facts = checkpoint.store, first_look(models, evaluator)
    stored, evaluations = format_1.main_stage(store, facts, request.registry)
    if not all(problem.wants_only_means for problem in problems):
        facts = format_1.with_stored_estimands(store, stored, facts, problems)
    if stored.sample.values.shape[1] != facts.survey.batch.values.shape[1]:
        raise Unusable("it has other targets")
    format_1.require_same_labels(store, stored, facts)
    fit = _can_be_fitted(stored, request) and _is_repeated(stored, facts)
    report = _written_up(stored, facts, request, evaluations, fit=fit)
    if format_1.has_drifted(store):
        drift = state_carried(models[0].kept, "at the end of the run than at its start")
        report.warnings.append({"code": drift.code, "message": drift.message})
    if format_1.SEVERAL_TO_A_ROW & set(stored.names):
        report = replace(report, variance_ratio=None, efficiency=None)
    return replace(report, seconds=store.read("clock")["elapsed"])


def _can_be_fitted(stored: StoredStage, request: Request) -> bool:
    """Whether it kept all its rows, and they are unweighted, unstratified and not yet adjusted."""
    kept, adjustments = stored.kept, request.registry.in_role(Adjustment)
    return (
        kept is not None
        and len(kept) == stored.rows
        and kept.weights is None
        and stored.sample.strata is None
        and not any(technique.name in stored.names for technique in adjustments)
    )


def _is_repeated(stored: StoredStage, facts: Facts) -> bool:
    """A control is sound only if the stored points mean today what they did then."""
    assert stored.kept is not None
    return is_repeated_by(facts.integrand, stored.kept, _ROWS_TO_VERIFY, facts.survey.evaluator)


def _written_up(
    stored: StoredStage, facts: Facts, request: Request, evaluations: int, *, fit: bool
) -> Report:
    """The report of a stored run of so many evaluations, scouted if the new goal has room."""
    evaluator, known = facts.survey.evaluator, request.registry.techniques
    plan = Plan(facts.integrand, tuple(known[name] for name in stored.names if name in known))
    stage = stored.from_sums(plan, evaluator)
    if stage.roles.outputs and (refuted := refutation(stage, ())):
        raise Unusable(f"it rests on {refuted.declaration}, which its own rows refute")
    allowed = request.use or (() if request.strategy == "tree" else tuple(known.values()))
    learner = Learner(evaluator, [part for part in allowed if isinstance(part, Adjustment)])
    if fit and request.use != ():
        whole = stored.from_rows(plan, evaluator)
        if (fitted := learner.fitted(whole, facts, whole.evaluations)).plan.folds:
            stage = fitted
    evaluator.budget.take_next_goal()
    evaluator.count(evaluations - evaluator.budget.spent)  # the checks so far repeat stored work
    if fit:
        Scouts(stage, stage.evaluations, wanted=not request.follows_tree).look(stage, facts.leads)
    outcome = Outcome(facts, Choice(stage, Why.ASKED_FOR, learner), Stop.BUDGET)
    return write_up(result_of(outcome, evaluator.budget.goal, dry_run=False), request, evaluator)
