"""Assemble the report of a result."""

import dataclasses
import math
from typing import Any

from varred_core.evaluation.evaluator import Evaluator
from varred_core.reporting import race
from varred_core.reporting.contents import SCHEMA, Note, strict_json
from varred_core.reporting.distribution import distribution_of
from varred_core.reporting.failures import failures_of
from varred_core.reporting.gains import Gains, gains_of, pairing_gain, projection
from varred_core.reporting.report import Report
from varred_core.reporting.runs_apart import their_plans
from varred_core.reporting.sources import sources_of, why_no_indices
from varred_core.reporting.systems import systems_of
from varred_core.reporting.tips import tips_of
from varred_core.reporting.versions import versions_of
from varred_core.reporting.warnings import warnings_of
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import Result
from varred_core.scheduling.stages.stopping import Stop
from varred_core.scheduling.tree import walk
from varred_core.statistics.intervals import of_probability, unseen_chance
from varred_core.techniques.parts import Exhibit


def write_up(result: Result, request: Request, evaluator: Evaluator) -> Report:
    runs_gains = [gains_of(run, evaluator) for run in result.runs]
    reading, gains, tree = result.reading, runs_gains[0], walk(result.facts)
    targets = _targets(result)
    evaluations, seconds = projection(result)
    exhibits, failures = _exhibits(result)
    failed_runs, about_them = failures_of(result)
    sources = sources_of(result, request)
    if request.sensitivity and reading and not any(each["share_interval"] for each in sources):
        why = f"There are no Sobol' indices with intervals: {why_no_indices(result)}"
        about_them.append(Note(code="no-indices", message=why))
    content = {
        "schema": SCHEMA,
        **next(iter(targets.values())),
        "confidence": result.goal.confidence,
        "targets": targets,
        "converged": result.converged and all(run.converged for run in result.apart),
        "tree": tree,
        "plan": result.names,
        "reason": race.reason(result, gains, tree["pick"]) + their_plans(result),
        "replay": replay_of(
            request, evaluator, is_out_of_budget=result.outcome.stop is Stop.BUDGET
        ),
        "candidates": race.candidates(result, gains),
        "passed_over": race.passed_over(result, gains),
        "variance_ratio": gains.variance_ratio,
        "efficiency": gains.efficiency,
        "effective_sample_size": reading.effective_sample_size() if reading else None,
        "comparison": _comparison(result, gains),
        "systems": systems_of(result),
        "versions": versions_of(result, evaluator.budget.spent),
        "projected": {"evaluations": race.countable(evaluations), "seconds": seconds},
        "convergence": _convergence(result, gains),
        "exhibits": exhibits,
        "sources": sources,
        "distribution": distribution_of(result, request),
        "blind_spot": _blind_spot(result, next(iter(targets.values()))),
        "failures": failed_runs,
        "evaluations": evaluator.budget.spent,
        "seed": evaluator.seed,
        "warnings": about_them + warnings_of(result, runs_gains, request.registry, failures),
        "tips": tips_of(result, gains, request.registry, evaluator),
        "command": None,
        "seconds": evaluator.budget.clock.elapsed,
    }
    return Report(**strict_json(content))


def _targets(result: Result) -> dict[str, dict[str, Any]]:
    found = {
        name: _target(run, at) for run in result.runs for at, name in enumerate(run.facts.targets)
    }
    order = result.located.estimands.by_name if result.located else found
    return {name: found[name] for name in order}


def _target(result: Result, at: int) -> dict[str, Any]:
    if result.reading is None:
        return {"estimate": None, "stderr": None, "interval": None}
    facts, target, unit = result.facts, result.reading.targets[at], result.units[at]
    ends = target.interval
    if facts.is_probability(facts.targets[at]):
        ends = of_probability(ends, target.value)
    is_unbounded = math.isinf(target.half_width) or (result.never_varied(at) and not target.value)
    interval = (
        None if is_unbounded or math.isnan(target.half_width) else [end * unit for end in ends]
    )
    return {"estimate": target.value * unit, "stderr": target.stderr * unit, "interval": interval}


def _blind_spot(result: Result, first: dict[str, Any]) -> dict[str, float] | None:
    """How rare an event could have been missed, and how large it would have to be to matter.

    It could not matter where the interval of a probability or a quantile allows for it already.
    """
    reading, estimands = result.reading, result.facts.estimands
    if reading is None or first["interval"] is None:
        return None
    paths = result.calls.size if result.calls else 1
    chance = unseen_chance((reading.fair_rows or reading.rows) * paths, reading.confidence)
    margin = (first["interval"][1] - first["interval"][0]) / 2
    if result.facts.is_probability(result.facts.targets[0]):
        return None if margin >= chance / 2 else {"chance": chance, "size": 1.0}
    if estimands is None:
        return {"chance": chance, "size": margin / chance}
    size = next(iter(estimands.by_name.values())).outlier_to_move(margin, chance)
    return None if size is None else {"chance": chance, "size": size}


def replay_of(request: Request, evaluator: Evaluator, *, is_out_of_budget: bool) -> dict[str, Any]:
    goal = evaluator.budget.goal
    replay: dict[str, Any] = {
        "rtol": goal.rtol,
        "atol": goal.atol,
        "n": goal.n,
        "confidence": goal.confidence,
        "seed": evaluator.seed,
        "strategy": request.strategy,
        "use": request.use_as_given,
        "strict": request.strict,
        "dry_run": request.dry_run,
        "sensitivity": request.sensitivity,
    }
    if request.checkpoint is not None and request.checkpoint.is_needed_for_a_replay:
        # The earlier goals chose the plan and sized its rounds, and only the file knows them.
        replay |= {"seconds": goal.seconds, "checkpoint": str(request.checkpoint.path)}
        return _given(replay)
    out_of_time = is_out_of_budget and goal.seconds is not None
    clock = evaluator.budget.clock
    is_timed = goal.seconds is not None or clock.replaying
    timing = clock.record(goal.n, always=is_timed and goal.n is None and not goal.has_tolerance)
    if timing is not None:
        replay["timing"] = timing
        if out_of_time or not goal.has_tolerance:
            replay["n"] = evaluator.budget.spent
    return _given(replay)


def _given(replay: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in replay.items() if value is not None and value is not False}


def _comparison(result: Result, gains: Gains) -> dict[str, Any] | None:
    if not result.facts.is_comparison:
        return None
    low, high = result.reading.targets[0].interval if result.reading else (0, 0)
    greater = "first" if low > 0 else "second" if high < 0 else None
    return {"greater": greater, "pairing_gain": pairing_gain(result, gains)}


def _convergence(result: Result, gains: Gains) -> dict[str, Any]:
    run = result.outcome.versions if result.is_telescoped else result.stage
    history = run.history if run else {}
    unit = result.facts.survey.units[0]
    plain_spread = math.sqrt(gains.plain_variance * result.facts.integrand.evaluations) * unit
    return {
        "evaluations": list(history),
        "stderr": [stderr * unit for stderr in history.values()],
        "plain_stderr": [plain_spread / math.sqrt(evaluations) for evaluations in history],
    }


def _exhibits(result: Result) -> tuple[list[dict[str, Any]], dict[str, Exception]]:
    """The exhibits, and the errors of those that failed: a picture is not worth the estimate."""
    exhibits, failures = [], {}
    for name, shown in result.plan.exhibits:
        try:
            if not isinstance(shown, Exhibit):
                if result.stage is None:
                    continue
                shown = shown(result.stage.summary())
            exhibits.append({"technique": name, **strict_json(dataclasses.asdict(shown))})
        except Exception as error:
            failures[f"The exhibit of {name}"] = error
    return exhibits, failures
