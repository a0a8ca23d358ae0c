"""How many runs failed, and in which inputs the failures gather."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from varred_core.arrays import Array
from varred_core.errors import ModelError
from varred_core.evaluation.tally import Tally
from varred_core.models.declared import DeclaredModel
from varred_core.models.failures import VersionError
from varred_core.models.inputs import Placed
from varred_core.models.integrand import Batch
from varred_core.problems.failure_policy import OMIT, OTHER_CHOICES, STOP
from varred_core.problems.problem import Problem
from varred_core.problems.user_code import describe_inputs
from varred_core.reporting.contents import Note
from varred_core.reporting.runs_apart import notes_of_runs
from varred_core.scheduling.result import Result
from varred_core.statistics.intervals import exact_binomial
from varred_core.tables.writing import by_element

_FALSE_ALARMS = 0.05  # the chance of naming any input when failures strike at random
_MOST_NAMED, _MOST_TESTED = 3, 256
_OF_CHOSEN_ROWS = ", at inputs that were chosen and not drawn fairly. By the fair runs, the chance"
_ONLY_IN_PILOTS = (
    " Only pilots met them. If those were searching for an event, they may have turned away from a "
    "part of it, which the estimate then lacks."
)


def failures_of(result: Result) -> tuple[dict[str, Any] | None, list[Note]]:
    """The report's `failures`, which are the first that were met, and the warnings of all."""
    found = [_failures_in(run) for run in result.runs]
    figures = next(filter(None, (figures for figures, _ in found)), None)
    return figures, notes_of_runs(result, [warnings for _, warnings in found])


def _failures_in(result: Result) -> tuple[dict[str, Any] | None, list[tuple[str, str]]]:
    policy = result.facts.systems[0].probed.problem.on_failure
    tallies = [] if policy == STOP else _tallies(result)
    if (counted := next((tally for tally in tallies if tally.failed), None)) is None:
        return None, []
    fair = counted if counted.is_fair else next(tally for tally in tallies if tally.is_fair)
    share = fair.failed / fair.rows
    interval = exact_binomial(fair.failed, fair.rows, result.goal.confidence)
    inputs = _inputs_of(counted.kept, result)
    first = _first(counted.kept, inputs)
    meaning = (
        "The estimate is among the runs that succeed, which is another question if failures "
        "depend on the inputs."
        if policy == OMIT
        else f"Each counts as {policy}."
    )
    whose_chance = "; the chance" if counted.is_fair else _OF_CHOSEN_ROWS
    # Among chosen rows, the inputs that were chosen together all seem to be the cause.
    named = _MOST_NAMED if counted.is_fair else 1
    message = (
        f"{counted.failed:,} of {counted.rows:,} runs failed{whose_chance} is "
        f"{100 * interval[0]:.2g}% to {100 * interval[1]:.3g}%. {meaning}"
        + _ONLY_IN_PILOTS * (counted is tallies[-1])
        + (gathering(counted.kept.failed, inputs, named) if counted.kept else "")
        + (f" The first: {first}" if first else "")
    )
    figures = {"count": counted.failed, "share": share, "interval": interval, "first": first}
    return figures, [("runs-failed", message)]


def _tallies(result: Result) -> list[Tally]:
    """Of the stage behind the estimate, the first stage, the survey, and the other pilots."""
    choice, survey = result.outcome.choice, result.facts.survey.batch
    tallies = []
    for stage in result.stage, choice.first_stage if choice else None:
        if stage is not None and stage.rows:
            kept, sample = stage.kept(), stage.sample()
            is_fair = sample.weights is None and sample.strata is None
            tallies.append(Tally(stage.failed, stage.rows, kept.batch if kept else None, is_fair))
    surveyed = Tally(is_fair=True).with_rows(survey)
    return [*tallies, surveyed, result.facts.survey.evaluator.pilots]


def _inputs_of(batch: Batch | None, result: Result) -> dict[str, Array]:
    model = result.facts.systems[0].probed.model
    if batch is None or batch.points is None or not isinstance(model, DeclaredModel):
        return {}
    return dict(
        Placed(model.inputs, model.inputs.invert(batch.points[:, : model.inputs.dimension]))
    )


def _first(batch: Batch | None, inputs: dict[str, Array]) -> str | None:
    if batch is None or batch.failures is None or not batch.failed.any():
        return None
    row = int(batch.failed.argmax())
    where = describe_inputs({name: values[row] for name, values in inputs.items()})
    reason = max(batch.failures[row].tolist()).decode(errors="ignore")
    return f"at {where}: {reason}" if where else str(reason)


def gathering(marked: Array, inputs: Mapping[str, Array], most: int = _MOST_NAMED) -> str:
    """A sentence on the inputs in which the marked runs rank high or low, by Wilcoxon's test."""
    if not 0 < (count := marked.sum()) < (rows := len(marked)):
        return ""
    columns, found = dict(itertools.islice(by_element(inputs).items(), _MOST_TESTED)), []
    for name, column in columns.items():
        ranks = stats.rankdata(column)
        error = ranks.std() * np.sqrt((rows - count) / (rows - 1) / count)
        score = (ranks[marked].mean() - ranks.mean()) / error if error else 0.0
        if abs(score) > -special.ndtri(_FALSE_ALARMS / 2 / len(columns)):
            span = f"{column[marked].min():.4g} to {column[marked].max():.4g}"
            found.append((-abs(score), f"{'high' if score > 0 else 'low'} {name} ({span})"))
    places = [place for _, place in sorted(found)[:most]]
    return f" They gather at {' and '.join(places)}." if places else ""


def add_ways_on(error: BaseException, problems: Sequence[Problem], seed: int) -> None:
    """End a model's error with what can be done about it."""
    if isinstance(error, ModelError):
        again = f"To meet it again, give seed={seed}; `--seed {seed} --debug` stops in that call."
        if isinstance(error, VersionError):
            again += " Mend that version, or remove it from cheaper= (--cheaper)."
        elif problems[0].on_failure == STOP and not (problems[0].size or problems[0].auxiliary):
            again += f" {OTHER_CHOICES}"
        error.args = (f"{error}\n{again}",)
