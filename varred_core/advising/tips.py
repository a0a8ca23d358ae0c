"""What the user could declare or change next, and what it would gain."""

from collections.abc import Iterator

import numpy as np

from varred_core.advising.result import Result
from varred_core.arrays import Array
from varred_core.reporting.numbers import times
from varred_core.reporting.report import Note
from varred_core.sampling.declared import DeclaredModel
from varred_core.sampling.variables import Variable
from varred_core.statistics.evidence import REFUTES


def tips_of(result: Result) -> list[Note]:
    found = [*_reliance(result), *_settings(result), *_declarations(result)]
    return [Note(code=code, message=message) for code, message in found]


def _reliance(result: Result) -> Iterator[tuple[str, str]]:
    """Say so when a declaration could be wrong by more than the interval, unnoticed."""
    if not result.plan.rests_on or result.reading is None:
        return
    watched = result.reading.witness.terms is not None and bool(
        result.run and result.run.layout.checks
    )
    sampled_given = any(each.startswith("sample_given") for each in result.plan.rests_on)
    rows = result.reading.rows if watched and not sampled_given else len(result.facts.plain)
    unnoticed = REFUTES * np.sqrt(sum(result.system_variances) / rows)
    if not unnoticed <= result.reading.targets[0].half_width:
        declarations = list(dict.fromkeys(result.plan.rests_on))
        listed = ", ".join(declarations[:3]) + (" and others" if len(declarations) > 3 else "")
        yield (
            "rests-on-declaration",
            f"The interval rests on the declared {listed}: an error there that moves the answer by "
            f"less than about {unnoticed * result.units[0]:.1g} would not have been seen.",
        )


def _settings(result: Result) -> Iterator[tuple[str, str]]:
    facts, first = result.facts, result.reading.targets[0] if result.reading else None
    if first and first.binary and first.events is not None and facts.plain.batch.margin is None:
        yield (
            "use-threshold",
            "Return the quantity itself and give above= or below=: varred can then steer toward "
            "the event, down to chances of 1e-12.",
        )
    if result.is_near_zero:
        yield "use-atol", "Give atol, the absolute error that you can accept."
    if not facts.vectorized and np.isfinite(facts.plain.seconds_per_row):
        declared = isinstance(facts.systems[0].model, DeclaredModel)
        how = "to take arrays of rows" if declared else "as simulate(rng, n)"
        gain = facts.plain.seconds_per_row / ((20 + 15 * facts.integrand.dimension) * 1e-9)
        yield (
            "vectorize",
            f"The model runs one row at a time. Written {how}, it could be up to "
            f"{times(float(f'{min(max(gain, 2), 100):.0g}'))} faster.",
        )


def _declarations(result: Result) -> Iterator[tuple[str, str]]:
    facts = result.facts
    if not facts.variables:
        yield (
            "declare-auxiliary",
            "Declare an Auxiliary: a quantity that moves with the target and whose mean or law you "
            "know. A correlation of 0.9 cuts plain Monte Carlo's variance 5x.",
        )
    batch = facts.plain.batch
    tips = [
        tip
        for each in facts.variables[:20]
        for tip in _next_for(each, each.values(batch), batch.values[:, 0])
    ]
    for gain, keyword, label in sorted(tips, reverse=True)[:2]:
        about = (
            f" would cut plain Monte Carlo's variance about {times(gain)}"
            if gain > 1.05
            else " would gain little"
        )
        yield f"declare-{keyword.replace('_', '-')}", f"Declaring the {keyword} of {label}{about}."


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
