"""The warnings of a report. docs/warnings.md explains each code."""

import math
from collections.abc import Iterator

from varred_core.advising.result import Result
from varred_core.errors import ModelError
from varred_core.reporting.report import Note
from varred_core.running.reading import SMALL_SAMPLE, Reading, TargetReading
from varred_core.running.stopping import Stop


def warnings_of(result: Result) -> list[Note]:
    found = [*_about_the_problem(result), *_about_the_plan(result)]
    if result.reading is not None:
        found += [
            *_about_the_sample(result, result.reading),
            *_about_stopping(result, result.reading),
        ]
    return [Note(code=code, message=message) for code, message in found]


def _about_the_problem(result: Result) -> Iterator[tuple[str, str]]:
    for refuted in result.facts.refuted:
        yield "declaration-refuted", f"{refuted} It was dropped."
    for finding in dict.fromkeys(f for system in result.facts.systems for f in system.findings):
        yield finding.code, finding.message


def _about_the_plan(result: Result) -> Iterator[tuple[str, str]]:
    for failure in result.entries.registry.failures:
        yield (
            "plugin-failed",
            f"The plugin {failure.plugin} ({failure.origin}) was left out: {failure.reason}.",
        )
    for name, error in result.record.failures.items():
        lines = str(error).splitlines() or [""]
        where = "where it tilted the inputs, " if isinstance(error, ModelError) else ""
        yield "plugin-failed", f"{name} was left out: {where}{type(error).__name__}: {lines[-1]}"
    verdict = result.record.verdict
    decided = [f"the costs in {name}" for name in result.plan.timed]
    if decided := decided + ["the plan"] * bool(verdict and verdict.timed):
        yield (
            "timing-decided",
            f"The clock decided {' and '.join(decided)}, so the seed alone may give another "
            "answer. The replay arguments give this one.",
        )
    if result.record.too_small_for and (not result.reading or result.reading.rows >= SMALL_SAMPLE):
        yield (
            "small-sample",
            f"The budget is too small for {result.record.too_small_for}; a simpler plan ran.",
        )
    if result.reading is not None and result.plan.techniques:
        noise = 0.1 + 2.5 * math.sqrt(2 / result.reading.estimate.dof[0])
        if 0 < result.variance_ratio * (1 + noise) < 1:
            yield (
                "technique-hurt",
                f"{' + '.join(result.plan.names)} did worse than plain Monte Carlo: its variance "
                f"is {1 / result.variance_ratio:.2g} times as large.",
            )


def _about_the_sample(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    if reading.rows < SMALL_SAMPLE:
        verdict = "gives no interval" if reading.rows == 1 else "is too few to trust the interval"
        yield (
            "small-sample",
            f"A sample of {reading.rows} {verdict}. Allow {2 * SMALL_SAMPLE} evaluations or more.",
        )
    several = len(reading.targets) > 1
    for name, target in list(zip(result.facts.targets, reading.targets, strict=True))[:100]:
        if target.events is not None and reading.rows > 1:
            indicator = result.facts.systems[0].model.reader.is_indicator(name)
            yield from _about_rarity(f"{name}: " * several, target, reading, indicator=indicator)
    weighted = reading.witness.weights is not None
    if result.hidden_tail:
        yield "heavy-tail", _heavy_tail("", result.hidden_tail)
    elif result.heavy_tails and weighted:
        yield (
            "weights-degenerate",
            "A few importance weights carry the estimate, so the interval cannot be trusted. "
            "Use a proposal with heavier tails.",
        )
    else:
        for name, index in list(result.heavy_tails.items())[:5]:
            yield "heavy-tail", _heavy_tail(f"{name}: " * several, index)


def _about_rarity(
    prefix: str, target: TargetReading, reading: Reading, *, indicator: bool
) -> Iterator[tuple[str, str]]:
    rows = f"{reading.rows:,} rows"
    if target.events:
        kind = "The interval is an exact one." if target.binary else "The interval is rough."
        yield "few-events", f"{prefix}Only {target.events} of {rows} differ from the rest. {kind}"
    elif target.binary:
        seen = "No event was seen" if target.value == 0 else "The event happened every time"
        yield (
            "no-events",
            f"{prefix}{seen} in {rows}. The interval is a one-sided bound on its chance.",
        )
    if not target.events and reading.witness.terms is not None and not indicator:
        yield (
            "constant-output",
            f"{prefix}All {rows} gave the same value. If the model is not constant, check that it "
            "draws from rng and does not seed a generator of its own.",
        )


def _heavy_tail(prefix: str, index: float) -> str:
    lacks = "even the mean may not exist" if index <= 1.1 else "the variance may be infinite"
    return (
        f"{prefix}The tail falls like x^-{index:.2g}, so {lacks} and the interval cannot be "
        "trusted. Cap the output, or ask for a probability with above=."
    )


def _about_stopping(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    stop = result.record.stop
    if stop is Stop.CUT_SHORT:
        yield (
            "interrupted",
            f"The run was cut short. This is the estimate from {reading.rows:,} rows.",
        )
    elif result.converged is False:
        if result.is_near_zero:
            yield (
                "mean-near-zero",
                "The mean cannot be told from zero, so rtol cannot be met. Give atol.",
            )
        yield (
            "not-converged",
            f"The tolerance was not met: {stop.value}.{_what_it_would_take(result, reading)}",
        )


def _what_it_would_take(result: Result, reading: Reading) -> str:
    if result.record.stop is not Stop.BUDGET or not 1 < result.shortfall < 1e100:
        return ""
    growth = result.shortfall ** (2 / (result.run.rate() if result.run else 1))
    evaluations = growth * reading.rows * result.plan.integrand.evaluations
    return f" It would take about {evaluations:.2g} evaluations."
