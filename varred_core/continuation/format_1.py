"""Format 1 holds no report, so its stage is found among the entries, and what it lacks is redone.

The constants are those of the release that wrote it, and must not follow today's.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.continuation.stored_stage import ROUND, StoredStage, is_repeated_by
from varred_core.evaluation.checkpoints.batches import restored
from varred_core.evaluation.checkpoints.store import Store
from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.integrand import Batch
from varred_core.probing.facts import Facts
from varred_core.probing.locating import with_estimands
from varred_core.probing.pairing import contrast_of
from varred_core.probing.probed import Model, ProbedModel
from varred_core.probing.survey import Survey
from varred_core.problems.problem import Problem
from varred_core.statistics.target import FEW_EVENTS
from varred_core.techniques.registry import PLAIN, Registry
from varred_core.techniques.technique import Adjustment

_UNBIASED_IN_EACH_UNIT = {
    "control-variates",
    "martingale",
    "post-stratification",
    "surrogate",
    "tensor-train",
    "two-level",
}
SEVERAL_TO_A_ROW = {"permutation", "preintegration", "subset-simulation"}
"""Their rows take a number of evaluations that was not stored."""

_TIMED_ROWS, _FIRST_ROWS, _SURVEY_SHARE, _MOST_SURVEYED = 16, 32, 1 / 32, {True: 2048, False: 512}
_LEAST_TO_LOCATE, _LOCATING_SHARE, _MOST_TO_LOCATE = 24, 1 / 16, {True: 2048, False: 256}
_MOST_VALUES = 2**18
_SURVEYS_BEFORE_A_PAIR = 1, 6, 7  # where evaluations were few, and where they were not

_QUICK = 1e-3  # seconds a row, overhead included: the survey of a slower model was stored
_ROWS_TO_VERIFY = {True: 64, False: 4}  # by whether the model is quick
_ROWS_BETWEEN_THRESHOLDS = 2048


class Unusable(Exception):
    """Stored work cannot be read or verified, for this reason."""


def main_stage(store: Store, facts: Facts, registry: Registry) -> tuple[StoredStage, int]:
    """The stage that gave a finished run's answer, or else the largest; and the run's cost."""
    call, rounds = store.read("call"), defaultdict[Any, list[str]](list)
    written = [found for found in map(ROUND.fullmatch, store.names()) if found]
    for found in sorted(written, key=lambda found: int(found["start"])):
        rounds[found["plan"], found["seed"]].append(found[0])
    if not rounds:
        raise Unusable("it had not got past its first pilot")
    sizes = {key: store.read(names[-1])[1] for key, names in rounds.items()}
    last = written[-1]["plan"], written[-1]["seed"]
    stage = StoredStage(
        store.read, rounds[last if call["spent"] else max(sizes, key=sizes.__getitem__)]
    )
    _require_readable(stage, facts, registry)
    if call["spent"]:
        return stage, call["spent"]
    if SEVERAL_TO_A_ROW & set(stage.names) or facts.integrand.evaluations > len(facts.systems):
        raise Unusable("the evaluations in each of its rows were not stored")
    pilots = (store.read(name)[0] for name in store.names() if name.startswith("rows "))
    rows = sum(sizes.values()) + sum(len(batch["values"]) for batch in pilots)
    first_calls = sum(len(system.probed.batch) for system in facts.systems)
    return stage, rows * facts.integrand.evaluations + first_calls


def _require_readable(stage: StoredStage, facts: Facts, registry: Registry) -> None:
    for name in set(stage.names) - _UNBIASED_IN_EACH_UNIT - {PLAIN}:
        if name not in registry.techniques or isinstance(registry.techniques[name], Adjustment):
            raise Unusable(f"only {name} can read its sums")
    if any(_seeding(system.probed.model)[1] for system in facts.systems):
        raise Unusable("the model uses one seed in two ways, which that version did not allow for")
    is_seeded = any(_seeding(system.probed.model)[0] for system in facts.systems)
    if is_seeded and not np.ptp(stage.sample.values, axis=0).any():
        raise Unusable("its rows are all the same, as when that version left a seed fixed")
    if stage.sample.strata is not None:
        raise Unusable("the probabilities of its strata were not stored")
    if (facts.units != 1).any():
        raise Unusable("the units of its very large or small values were not stored")


def has_drifted(store: Store) -> bool:
    """Whether the last check found that the run had changed the model."""
    return any(not store.read(name) for name in store.names() if name.startswith("baseline "))


def may_start_otherwise(models: Sequence[ProbedModel]) -> bool:
    """Whether seeds or labels are treated otherwise today, so that first results prove nothing."""
    return any(any(_seeding(probed.model)) or probed.model.parser.labels for probed in models)


def differs_by_seeds_alone(models: Sequence[ProbedModel]) -> bool:
    """Whether other seeds are all that is new. Rows under any seeds are rows of the same model."""
    return all(_seeding(each.model)[0] and not each.model.parser.labels for each in models)


def _seeding(model: Model) -> tuple[bool, bool]:
    """Whether it is given a seed, and whether it uses one in two ways."""
    simulation = getattr(model, "simulation", None)
    return (
        (simulation.form.takes_a_seed, simulation.seeds.tangled) if simulation else (False, False)
    )


def with_stored_estimands(
    store: Store, stage: StoredStage, facts: Facts, problems: Sequence[Problem]
) -> Facts:
    """With the thresholds and scales that the stored columns were made by, as stored rows show."""
    evaluator, kept = facts.survey.evaluator, stage.kept or _last_kept(store)
    is_quick = evaluator.budget.pace < _QUICK
    if kept is None:
        raise Unusable("it kept no rows to confirm the thresholds or scales of its targets")
    rows, share = _ROWS_TO_VERIFY[is_quick], 1 / 2
    if kept.margin is None:  # then thresholds show only in the rows that fall between them
        has_thresholds = (kept.values == 0).any()
        rows, share = _ROWS_BETWEEN_THRESHOLDS if is_quick and has_thresholds else rows, 1
    tells = kept.margin is not None or np.median((kept.values != 0).sum(axis=0)) >= FEW_EVENTS
    for survey in _surveys(store, facts, is_quick=is_quick) if tells else ():
        found = with_estimands(facts, problems, evaluator, survey)
        if is_repeated_by(found.integrand, kept, rows, evaluator, share):
            return found
    raise Unusable("the thresholds or scales of its targets could not be recovered")


def require_same_labels(store: Store, stage: StoredStage, facts: Facts) -> None:
    """Labelled outputs were stored by position, which is right only if their order never varies."""
    if any(system.probed.model.parser.labels for system in facts.systems):
        evaluator, kept = facts.survey.evaluator, stage.kept or _last_kept(store)
        rows = _ROWS_TO_VERIFY[evaluator.budget.pace < _QUICK]
        if not (kept and is_repeated_by(facts.integrand, kept, rows, evaluator, share=1)):
            raise Unusable("its rows cannot be matched with the labels of the model's outputs")


def _last_kept(store: Store) -> Batch | None:
    """Any stage's rows will do, but those of the last were made after every change of aim."""
    blocks = (store.read(name) for name in reversed(store.names()) if ", block " in name)
    return next((restored(kept) for _, kept in blocks if kept), None)


def _surveys(store: Store, facts: Facts, *, is_quick: bool) -> Iterator[Survey]:
    """What the plain sample may have been: the stored one, or one made again from its seeds."""
    evaluator, models = facts.survey.evaluator, [system.probed.model for system in facts.systems]
    outputs = contrast_of(models, np.eye(len(models)))
    first: list[Array] = [] if facts.is_comparison else [facts.systems[0].probed.batch.values]
    prefix = f"rows ({evaluator.seed}, {zlib.crc32(b'survey')}, "
    stored = [store.read(name)[0]["values"] for name in store.names() if name.startswith(prefix)]
    if stored := [part for part in stored if part.shape[1] == len(models) * len(facts.targets)]:
        yield Survey(outputs, evaluator, Batch(np.vstack(first + stored)))
    if not is_quick:
        return
    paths = [(0, True), (0, False)] if first else [(uses, True) for uses in _SURVEYS_BEFORE_A_PAIR]
    for earlier_uses, goes_straight in paths:
        fresh = Evaluator(evaluator.seed, evaluator.budget, evaluator.price, evaluator.workers)
        for _ in range(earlier_uses):
            fresh.stream("survey")
        survey = Survey(outputs, fresh, Batch(first[0]) if first else None)
        for size in _sizes(survey, facts, goes_straight=goes_straight):
            if int(size) > len(survey):
                survey.add(int(size) - len(survey))
        yield survey


def _sizes(survey: Survey, facts: Facts, *, goes_straight: bool) -> Iterator[float]:
    """The sizes that the survey grew to in turn."""
    yield 1
    if not goes_straight:
        yield len(survey) + _TIMED_ROWS
        yield _FIRST_ROWS
        yield min(survey.rows_needed() * _SURVEY_SHARE, _MOST_SURVEYED[facts.vectorized])
    rows = (survey.evaluator.budget.goal.n or math.inf) / survey.integrand.evaluations
    most = min(_MOST_TO_LOCATE[facts.vectorized], _MOST_VALUES / len(facts.targets))
    yield max(min(rows * _LOCATING_SHARE, most), _LEAST_TO_LOCATE)
