"""Assemble the study of a sweep."""

import math
from collections.abc import Iterator
from typing import Any

from varred_core.decisions.look import Span
from varred_core.decisions.rounds import Sweep
from varred_core.decisions.selection import Selection
from varred_core.evaluation.evaluator import Evaluator
from varred_core.problems.parameters import label
from varred_core.reporting.contents import SCHEMA, Note, strict_json
from varred_core.reporting.studies.contents import BEST, CONTENDER, INFEASIBLE, WORSE
from varred_core.reporting.studies.study import Study
from varred_core.reporting.warnings import FINDINGS_AS_TIPS
from varred_core.reporting.write_up import replay_of
from varred_core.scheduling.request import Request
from varred_core.scheduling.stages.reading import SMALL_SAMPLE


def write_up_study(sweep: Sweep, request: Request, evaluator: Evaluator) -> Study:
    question, goal, pick = sweep.selection.question, evaluator.budget.goal, sweep.selection.pick()
    objective = question.objective_name
    sense = "minimize" if question.sign > 0 else "maximize"
    replay = {
        sense: objective,
        "require": [*map(str, question.requirements)] or None,
        "indifference": question.indifference,
        **replay_of(request, evaluator, is_out_of_budget=not sweep.selection.is_decided),
        "strategy": None,
    }
    warnings = [Note(code=code, message=message) for code, message in _notes(sweep)]
    is_open_ended = objective is None and not goal.has_tolerance
    is_doubted = _heavy_tails(sweep) or any(
        finding.unreliable or finding.code == "constant-output" for finding in sweep.findings
    )
    content = {
        "schema": SCHEMA,
        "best": None if pick is None else sweep.scenarios[pick].name,
        "converged": None if is_open_ended else sweep.selection.is_decided and not is_doubted,
        "confidence": goal.confidence,
        "objective": objective
        and {"target": objective, "sense": sense, "indifference": question.indifference},
        "requirements": [
            {"target": each.name, "sign": "<=" if each.sign > 0 else ">=", "limit": each.limit}
            for each in question.requirements
        ],
        "scenarios": [_scenario(sweep, at, pick) for at in range(len(sweep.scenarios))],
        "plan": sweep.plan,
        "evaluations": evaluator.budget.spent,
        "seconds": evaluator.budget.clock.elapsed,
        "seed": evaluator.seed,
        "replay": {key: value for key, value in replay.items() if value is not None},
        "command": None,
        "warnings": [note for note in warnings if note["code"] not in FINDINGS_AS_TIPS],
        "tips": [note for note in warnings if note["code"] in FINDINGS_AS_TIPS],
    }
    return Study.from_dict(strict_json(content))


def _scenario(sweep: Sweep, at: int, pick: int | None) -> dict[str, Any]:
    selection, scenario = sweep.selection, sweep.scenarios[at]
    standing, behind = selection.standings[at], None
    targets = {name: Span.of(figure) for name, figure in standing.figures.items()}
    if pick is not None:
        behind = Span() if at == pick else selection.behind(at) + selection.behind(pick).times(-1)
        targets |= _by_way_of_the_pick(selection, at, pick, behind)
    is_worse = behind is not None and behind.low > 0
    return {
        "name": scenario.name,
        "parameters": {name: _plain(value) for name, value in scenario.parameters.items()},
        "targets": {
            name: _figure(span) | {"stderr": span.stderr} for name, span in targets.items()
        },
        "behind": behind and _figure(behind),
        "evaluations": sweep.evaluations[at],
        "status": (INFEASIBLE if standing.broken else BEST if at == pick else None)
        or (WORSE if is_worse else CONTENDER),
    }


def _by_way_of_the_pick(selection: Selection, at: int, pick: int, behind: Span) -> dict[str, Span]:
    """The objective of one that left early, where that is sharper than from its own few rows."""
    name = next(iter(selection.standings[at].figures))
    ours, picks = (selection.standings[each].figures[name] for each in (at, pick))
    by_way = Span.of(picks) + behind.times(selection.question.sign)
    is_sharper = by_way.high - by_way.low < ours.interval[1] - ours.interval[0]
    return {name: by_way} if is_sharper and not ours.binary else {}


def _figure(span: Span) -> dict[str, Any]:
    is_bounded = math.isfinite(span.low) and math.isfinite(span.high)
    return {"estimate": span.value, "interval": [span.low, span.high] if is_bounded else None}


def _plain(value: object) -> object:
    """The value itself, if JSON has a form for it."""
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    is_finite = isinstance(value, float) and math.isfinite(value)
    return value if is_finite or isinstance(value, str | int | None) else label(value)


def _heavy_tails(sweep: Sweep) -> list[tuple[str, str]]:
    """Each scenario and target that the result turns on, whose variance seems infinite."""
    question = sweep.selection.question
    decisive = {question.objective_name, *(each.name for each in question.requirements)}
    return [
        (scenario.name, target)
        for scenario, standing in zip(sweep.scenarios, sweep.selection.standings, strict=True)
        for target in standing.heavy_tails
        if question.objective is None or target in decisive
    ]


def _notes(sweep: Sweep) -> Iterator[tuple[str, str]]:
    selection = sweep.selection
    yield from ((finding.code, finding.message) for finding in sweep.findings)
    for scenario, target in _heavy_tails(sweep)[:1]:
        yield (
            "heavy-tail",
            f"In the scenario {scenario}, the largest values of {target} fall off so slowly that "
            "its variance may be infinite, and no interval can be trusted. Try a quantile of it.",
        )
    if sweep.failed:
        yield (
            "runs-failed",
            f"At least {sweep.failed:,} of {sum(sweep.evaluations):,} runs failed. Each counts as "
            f"{sweep.scenarios[0].problem.on_failure}, in its scenario's figures. To see which "
            "scenarios and inputs they had, ask for the table of runs, with rows= or --rows.",
        )
    if not sweep.is_finished:
        yield "interrupted", "The run was cut short. These are the figures of its last full round."
    elif not selection.is_decided and (
        selection.question.objective or selection.goal.has_tolerance
    ):
        yield "not-converged", _why_undecided(sweep)
    if sweep.rows < SMALL_SAMPLE and not selection.is_decided:
        yield "small-sample", f"Each scenario had only {sweep.rows} runs, so the figures are rough."


def _why_undecided(sweep: Sweep) -> str:
    selection, count = sweep.selection, len(sweep.selection.alive)
    if selection.question.objective is None:
        return f"{count:,} scenarios are short of the tolerance. Raise the budget, or loosen it."
    if not all(map(selection.is_feasible, selection.alive)):
        remedy = "or move a limit that a scenario is very near"
    elif selection.question.indifference is None:
        remedy = "or give an indifference: the gap that does not matter to you"
    else:
        remedy = "or the indifference"
    return f"The run ended with {count:,} still in the running. Raise the budget, {remedy}."
