"""See what each model's rows are like and what they cost."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.evaluator import Engine
from varred_core.models.difference import Difference
from varred_core.probing.facts import Facts, System
from varred_core.probing.independence.batch_size import in_batches
from varred_core.probing.pairing import target_order
from varred_core.probing.probed import ProbedModel
from varred_core.probing.survey import FIRST_ROWS, Survey
from varred_core.running.request import Request

FEW_EVALUATIONS = 8192
"""Whoever allows no more than this is short of evaluations, however fast the model seems."""
_COSTLY_SECONDS = 2e-3  # a row: from here on, fitting a control costs less than the rows it saves
_SURELY_COSTLY_SECONDS = 12e-3  # more than a call's own overhead, even on a busy machine
_TIMED_ROWS = 16
_CLOSE_CALL = 1.5


def first_look(models: Sequence[ProbedModel], request: Request, engine: Engine) -> Facts:
    models = in_batches(models, engine)
    systems = tuple(System(probed, Survey(probed.model, engine, probed.batch)) for probed in models)
    few = (engine.goal.n or math.inf) <= FEW_EVALUATIONS or models[0].model.evaluations > 1
    timed = not request.follows_tree and not few
    scarce = _is_costly(systems, engine) if timed else not request.follows_tree
    borderline = timed and scarce and engine.pace < _CLOSE_CALL * _COSTLY_SECONDS
    facts = Facts(systems, systems[0].survey, scarce, borderline)
    for system in systems:
        # One or two rows that happen to be tiny must not set the units.
        units = system.probed.model.parser.scaled_to(system.survey.batch.values).units
        if not scarce or (units is not None and units.min() < 1):
            system.survey.grow(FIRST_ROWS, 1 / 3 / len(systems))
    _choose_units(systems)
    if facts.is_comparison:
        facts = replace(facts, survey=_paired_survey(systems[0], systems[1], engine))
    return facts


def with_survey(facts: Facts, engine: Engine) -> Facts:
    """Where rows are scarce, the plan's own first rows do a survey's job."""
    if not facts.scarce:
        facts.survey.establish(vectorized=facts.vectorized)
    needed = facts.survey.rows_needed() * facts.integrand.evaluations
    return replace(facts, horizon=engine.horizon(needed))


def known_rows(models: Sequence[ProbedModel]) -> list[Array] | None:
    """What the models' first calls gave, if the same seed gives the same again."""
    if not all(probed.repeatable for probed in models):
        return None
    batches = [probed.batch for probed in models]
    return [part for batch in batches for part in (batch.values, batch.margin) if part is not None]


def _is_costly(systems: Sequence[System], engine: Engine) -> bool:
    """The first calls are mostly overhead, so a model that only seems slow gets a fair timing."""
    if engine.is_slower_than(_SURELY_COSTLY_SECONDS):
        return True
    for system in systems:
        system.survey.grow(len(system.survey) + _TIMED_ROWS, 1 / 4)
    return engine.is_slower_than(_COSTLY_SECONDS)


def _choose_units(systems: Sequence[System]) -> None:
    """Targets of extreme size are measured in powers of two, alike in both systems."""
    first = systems[0].probed.model
    orders = [target_order(first, system.probed.model) for system in systems]
    values = [system.survey.batch.values[:, at] for system, at in zip(systems, orders, strict=True)]
    units = first.parser.scaled_to(np.concatenate(values)).units
    if units is not None:
        for system, order in zip(systems, orders, strict=True):
            system.survey.rescale(units[np.argsort(order)])
            model = system.probed.model
            model.parser = replace(model.parser, units=system.survey.units)


def _paired_survey(first: System, second: System, engine: Engine) -> Survey:
    models = first.probed.model, second.probed.model
    survey = Survey(Difference(*models, target_order(*models)), engine)
    survey.units = first.survey.units
    survey.add(1)
    return survey
