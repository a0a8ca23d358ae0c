"""Assemble the report of a consultation."""

import dataclasses
import math
from typing import Any

from varred_core.advising.cautions import warnings_of
from varred_core.advising.result import Result
from varred_core.advising.tips import tips_of
from varred_core.choosing.tree import walk
from varred_core.probing.monotonicity import Monotonicity
from varred_core.reporting.report import SCHEMA, Report, strict_json
from varred_core.running.reading import TargetReading
from varred_core.running.stopping import Stop
from varred_core.techniques.parts import Exhibit


def write_up(result: Result, arguments: dict[str, Any]) -> Report:
    """`arguments` are those of the call, as the replay should repeat them."""
    reading, engine, verdict = result.reading, result.engine, result.record.verdict
    readings: list[Any] = reading.targets if reading else [None] * len(result.units)
    triples = zip(result.facts.targets, readings, result.units, strict=True)
    targets = {name: _target(target, unit) for name, target, unit in triples}
    evaluations, seconds = result.projection()
    unprobed = Monotonicity(False, "the run ended before it was probed")
    content = {
        "schema": SCHEMA,
        **next(iter(targets.values())),
        "confidence": result.goal.confidence,
        "targets": targets,
        "converged": result.converged,
        "tree": result.record.tree or walk(result.facts.variables, lambda: unprobed),
        "plan": result.plan.names,
        "reason": verdict.reason
        if verdict and verdict.plan is result.plan
        else "The run ended in its pilots.",
        "replay": _replay(result, arguments),
        "candidates": _candidates(result),
        "passed_over": _passed_over(result),
        "variance_ratio": result.variance_ratio,
        "efficiency": result.efficiency,
        "effective_sample_size": reading.effective_sample_size() if reading else None,
        "comparison": _comparison(result),
        "projected": {
            "evaluations": round(evaluations) if evaluations < 1e18 else None,
            "seconds": seconds,
        },
        "convergence": _convergence(result),
        "exhibits": _exhibits(result),
        "evaluations": engine.spent,
        "seed": engine.seed,
        "warnings": warnings_of(result),
        "tips": tips_of(result),
        "command": None,
        "seconds": engine.clock.elapsed,
    }
    return Report.from_dict(strict_json(content))


def _target(target: TargetReading | None, unit: float) -> dict[str, Any]:
    if target is None:
        return {"estimate": None, "stderr": None, "interval": None}
    interval = [end * unit for end in target.interval] if math.isfinite(target.half_width) else None
    return {"estimate": target.value * unit, "stderr": target.stderr * unit, "interval": interval}


def _replay(result: Result, arguments: dict[str, Any]) -> dict[str, Any]:
    goal = result.goal
    replay: dict[str, Any] = {
        "rtol": goal.rtol,
        "atol": goal.atol,
        "n": goal.n,
        "confidence": goal.confidence,
    }
    replay |= {"seed": result.engine.seed, **arguments}
    out_of_time = result.record.stop is Stop.BUDGET and goal.seconds is not None
    timing = result.engine.clock.record(goal.n, always=goal.n is None and not goal.has_tolerance)
    if timing is not None:
        replay["timing"] = timing
        if out_of_time or not goal.has_tolerance:
            replay["n"] = result.engine.spent
    return {key: value for key, value in replay.items() if value is not None and value is not False}


def _candidates(result: Result) -> list[dict[str, Any]]:
    plain = result.facts.integrand
    candidates = [
        {
            "plan": each.trial.plan.names,
            "variance_ratio": each.variance_ratio,
            "efficiency": each.variance_ratio
            * (plain.cost / plain.evaluations)
            / (each.trial.plan.cost / each.trial.plan.integrand.evaluations),
            "evaluations": round(each.evaluations) if each.evaluations < 1e18 else None,
        }
        for each in result.forecasts
    ]
    if all(each["plan"] != result.plan.names for each in candidates):
        candidates.append(
            {
                "plan": result.plan.names,
                **dict.fromkeys(["variance_ratio", "efficiency", "evaluations"]),
            }
        )
    return candidates


def _passed_over(result: Result) -> dict[str, str]:
    piloted = {name for each in result.forecasts for name in each.trial.plan.names}
    return {name: why for name, why in result.entries.obstacles.items() if name not in piloted}


def _comparison(result: Result) -> dict[str, Any] | None:
    if len(result.facts.systems) == 1:
        return None
    greater, paired = None, float(result.facts.plain.batch.values[:, 0].var())
    if result.reading is not None:
        low, high = result.reading.targets[0].interval
        greater = "first" if low > 0 else "second" if high < 0 else None
        if result.reading.witness.terms is not None and result.reading.row_weights is None:
            paired = float((result.reading.witness.terms @ [1, -1]).var())
    return {
        "greater": greater,
        "pairing_gain": sum(result.system_variances) / paired if paired else None,
    }


def _convergence(result: Result) -> dict[str, Any]:
    history, unit = result.record.history if result.run else [], result.units[0]
    plain_spread = (
        math.sqrt(sum(result.system_variances) * result.facts.integrand.evaluations) * unit
    )
    return {
        "evaluations": [evaluations for evaluations, _ in history],
        "stderr": [stderr * unit for _, stderr in history],
        "plain_stderr": [plain_spread / math.sqrt(evaluations) for evaluations, _ in history],
    }


def _exhibits(result: Result) -> list[dict[str, Any]]:
    exhibits = []
    for name, shown in result.plan.exhibits:
        try:
            if not isinstance(shown, Exhibit):
                if result.run is None:
                    continue
                shown = shown(result.run.summary())
            exhibits.append({"technique": name, **strict_json(dataclasses.asdict(shown))})
        except Exception as error:  # a picture is not worth the estimate
            result.record.failures[f"The exhibit of {name}"] = error
    return exhibits
