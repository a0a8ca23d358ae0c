"""The warnings of a report. docs/warnings.md explains each code."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from varred_core.errors import ModelError
from varred_core.evaluation.shares import ShareOfCall
from varred_core.reporting.contents import Note
from varred_core.reporting.gains import Gains
from varred_core.reporting.runs_apart import notes_of_runs
from varred_core.reporting.sentences import listed
from varred_core.reporting.tilts import about_later_targets
from varred_core.scheduling.choice import Why
from varred_core.scheduling.result import Result
from varred_core.scheduling.stages.reading import SMALL_SAMPLE, Reading
from varred_core.scheduling.stages.stopping import Stop
from varred_core.scheduling.versions.total import SumOfTerms
from varred_core.statistics.intervals import unseen_chance
from varred_core.statistics.target import TargetReading
from varred_core.techniques.registry import Registry

FINDINGS_AS_TIPS = "draws-unseen", "called-row-by-row", "reading-taken"
_NO_BOUND = (
    "No row was other than 0, and nothing shows how large one could be, so there is no interval. "
    "If the output is an event, return True or False: its chance then gets a bound."
)
_FEW_LARGE_ROWS = 6  # rows that each average many evaluations are near normal, so these suffice
_MOST_TARGETS, _MOST_TAILS = 100, 5
_MOST_PLACES = 3
_MOSTLY = 0.9  # of a half-width: in quadrature, twice all the rest
_SURELY = 2.5  # standard errors of a variance


def warnings_of(
    result: Result, gains: Sequence[Gains], registry: Registry, failures: Mapping[str, Exception]
) -> list[Note]:
    """`gains` are those of each of its runs."""
    of_the_call = *_about_the_problem(result), *_about_plugins(registry), *_left_out(failures)
    notes = [Note(code=code, message=message) for code, message in of_the_call]
    return notes + notes_of_runs(result, [*map(_about_a_run, result.runs, gains)])


def _about_a_run(result: Result, gains: Gains) -> Iterator[tuple[str, str]]:
    if choice := result.outcome.choice:
        in_fits = choice.learner.fits_to(choice.stage.plan).failures
        yield from _left_out({**choice.failures, **in_fits})
    yield from _about_the_plan(result, gains)
    if (reading := result.reading) is not None:
        yield from _about_the_sample(result, reading)
        yield from _about_sightings(result, reading)
        yield from about_later_targets(result.facts, reading)
        yield from _about_tails(result, reading)
        yield from _about_stopping(result, reading)


def _about_the_problem(result: Result) -> Iterator[tuple[str, str]]:
    for refuted in result.facts.refuted:
        yield "declaration-refuted", f"{refuted} It was dropped."
    for finding in result.facts.findings:
        if finding.code not in (*FINDINGS_AS_TIPS, "constant-output"):
            yield finding.code, finding.message


def _about_plugins(registry: Registry) -> Iterator[tuple[str, str]]:
    for failure in registry.failures:
        yield (
            "plugin-failed",
            f"The plugin {failure.plugin} ({failure.origin}) was left out: {failure.reason}.",
        )


def _left_out(failures: Mapping[str, Exception]) -> Iterator[tuple[str, str]]:
    for name, error in failures.items():
        lines = str(error).splitlines() or [""]
        where = "where it tilted the inputs, " if isinstance(error, ModelError) else ""
        yield "plugin-failed", f"{name} was left out: {where}{type(error).__name__}: {lines[-1]}"


def _about_the_plan(result: Result, gains: Gains) -> Iterator[tuple[str, str]]:
    choice, reading = result.outcome.choice, result.reading
    decided = [f"the costs in {name}" for name in result.plan.timed]
    if (
        choice and choice.why in (Why.CLOCK, Why.LET_GO)
    ) or result.facts.survey.evaluator.price.is_close_call:
        decided.append("the plan")
    if result.outcome.versions and result.outcome.versions.is_timed:
        decided.append("the costs of the cheaper versions")
    if decided:
        yield (
            "timing-decided",
            f"The clock decided {' and '.join(decided)}, so the seed alone may give another "
            "answer. The replay arguments give this one.",
        )
    if choice and choice.unaffordable and not (reading and _is_too_few(result, reading)):
        lost = " + ".join(choice.unaffordable)
        yield "small-sample", f"The budget is too small for {lost}; a simpler plan ran."
    if reading is not None and result.plan.techniques:
        noise = _SURELY * math.sqrt(2 / reading.estimate.dof[0])
        if 0 < gains.variance_ratio * (1.1 + noise) < 1:
            yield (
                "technique-hurt",
                f"{' + '.join(result.plan.names)} did worse than plain Monte Carlo: its variance "
                f"is {1 / gains.variance_ratio:.2g} times as large.",
            )


def _is_too_few(result: Result, reading: Reading) -> bool:
    if isinstance(reading, SumOfTerms):
        return reading.weightiest.rows < SMALL_SAMPLE
    large = result.facts.integrand.evaluations >= SMALL_SAMPLE
    return reading.rows < (_FEW_LARGE_ROWS if large else SMALL_SAMPLE)


def _about_the_sample(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    if _is_too_few(result, reading):
        enough = 2 * SMALL_SAMPLE * result.plan.integrand.evaluations
        has_none = not math.isfinite(reading.targets[0].half_width)
        verdict = "gives no interval" if has_none else "is too few to trust the interval"
        yield (
            "small-sample",
            f"A sample of {reading.rows} {verdict}. Allow {enough:,} evaluations or more.",
        )
    several = len(reading.targets) > 1
    agreeing = [result.systems_agree(target) for target in reading.targets]
    if all(agreeing) and reading.rows > 1:
        yield "constant-output", f"The two systems agreed on all {reading.rows:,} rows."
    for at, target in enumerate(reading.targets[:_MOST_TARGETS]):
        prefix = f"{result.facts.targets[at]}: " * several
        if result.never_varied(at):
            found = f"{prefix}All {reading.rows:,} rows gave the same value."
            if target.value == 0:
                yield "no-events", f"{prefix}{_NO_BOUND}"
            else:
                yield from _about_rarity(prefix, target, reading, result.facts.is_comparison)
            yield "constant-output", f"{found} {_why_constant(result)}"
        elif target.events is not None and reading.rows > 1 and not agreeing[at]:
            yield from _about_rarity(prefix, target, reading, result.facts.is_comparison)


def _about_sightings(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    """An event is warned of if it makes most of an interval."""
    chance = unseen_chance(reading.rows, reading.confidence)
    half_widths = np.array([column.half_width for column in reading.columns])
    places = [
        " + ".join(seen.where[:_MOST_PLACES])
        for seen in reading.sightings
        if seen.is_jump
        and (seen.shifts(reading.rows, chance) > _MOSTLY * half_widths)[:, result.facts.leads].any()
    ]
    if places:
        named = ", ".join(dict.fromkeys(places)) or "its draws"
        yield (
            "unseen-event",
            f"Far in the tail of {named}, the model gives values "
            f"unlike any of the {reading.rows:,} rows. The interval was widened to allow them a "
            f"chance of up to {chance:.1g}. To narrow it, raise n until the event is met ten "
            "times, or ask for its chance with above= or below=.",
        )


def _about_tails(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    several = len(reading.targets) > 1
    if result.facts.located is not None and reading.rows > 1:
        pairs = zip(result.facts.located.estimands.by_name.items(), reading.targets, strict=True)
        lacking = [named for named, target in pairs if math.isinf(target.half_width)]
        for name, estimand in lacking[:_MOST_TAILS]:
            code, why = estimand.unbounded
            yield code, f"{name} {why}"
    weighted = reading.sample.weights is not None
    if result.hidden_tail:
        yield "heavy-tail", _heavy_tail("", result.hidden_tail)
    elif result.heavy_tails and weighted:
        prefix = f"{', '.join(list(result.heavy_tails)[:_MOST_TAILS])}: " * several
        yield (
            "weights-degenerate",
            f"{prefix}A few importance weights carry the estimate, so the interval cannot be "
            "trusted. Allow more evaluations; or if the proposal is yours, give it heavier tails.",
        )
    else:
        for name, index in list((result.heavy_tails or {}).items())[:_MOST_TAILS]:
            yield "heavy-tail", _heavy_tail(f"{name}: " * several, index)


def _about_rarity(
    prefix: str, target: TargetReading, reading: Reading, is_comparison: bool
) -> Iterator[tuple[str, str]]:
    rows = f"{reading.rows:,} rows"
    if target.events:
        kind = "an exact one" if target.binary and not is_comparison else "rough"
        found = f"Only {target.events} of {rows} differ from the rest."
        yield "few-events", f"{prefix}{found} The interval is {kind}."
    elif target.binary:
        seen = "No event was seen" if target.value == 0 else "The event happened every time"
        bound = "a bound on the difference" if is_comparison else "a one-sided bound on its chance"
        yield "no-events", f"{prefix}{seen} in {rows}. The interval is {bound}."


def _why_constant(result: Result) -> str:
    causes = [found.message for found in result.facts.findings if found.code == "constant-output"]
    return (
        " ".join(causes) or "If the model is not constant, check that it does not fix its own seed."
    )


def _heavy_tail(prefix: str, index: float) -> str:
    lacks = "even the mean may not exist" if index <= 1.1 else "the variance may be infinite"
    return (
        f"{prefix}The tail falls like x^-{index:.2g}, so {lacks} and the interval cannot be "
        "trusted. Cap the output, or ask for a probability with above=. If the output is "
        "bounded, raise n and tighten any tolerance: this clears once the rows reach the bound."
    )


def _about_stopping(result: Result, reading: Reading) -> Iterator[tuple[str, str]]:
    stop = result.outcome.stop
    if stop is Stop.CUT_SHORT:
        rows = "row" if reading.rows == 1 else "rows"
        yield (
            "interrupted",
            f"The run was cut short. This is the estimate from {reading.rows:,} {rows}.",
        )
    elif result.converged is False and not result.is_constant:  # which has its own warning
        unresolved = stop is Stop.ROUNDING and result.facts.located is not None
        why = "no number of rows would narrow the interval enough" if unresolved else stop.value
        if stop is Stop.TOLERANCE:
            why = "the interval is short enough, but another warning puts it in doubt"
        short = [name for name, shortfall in result.shortfalls.items() if shortfall > 1]
        named = (
            f" for {', '.join(short[:_MOST_TAILS])}" if short and len(reading.targets) > 1 else ""
        )
        if result.is_near_zero:
            pairs = zip(result.facts.targets, reading.targets, strict=True)
            near = listed([name for name, target in pairs if target.is_near_zero], _MOST_TAILS)
            prefix = f"{near}: " * (len(reading.targets) > 1)
            yield (
                "mean-near-zero",
                f"{prefix}The estimate cannot be told from zero, so rtol cannot be met. Give atol.",
            )
        yield (
            "not-converged",
            f"The tolerance was not met{named}: {why}.{_what_it_would_take(result, reading)}",
        )


def _what_it_would_take(result: Result, reading: Reading) -> str:
    if result.outcome.stop is not Stop.BUDGET or not 1 < result.shortfall < 1e100:
        return ""
    growth = result.shortfall ** (2 / (result.stage.trend()[1] if result.stage else 1))
    evaluations = growth * reading.rows * result.plan.integrand.evaluations
    is_shared = isinstance(result.facts.survey.evaluator.budget, ShareOfCall)
    return f" It would take about {evaluations:.2g} evaluations{' for that alone' * is_shared}."
