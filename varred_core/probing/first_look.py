"""See what each model's rows are like and what they cost."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.evaluator import Evaluator
from varred_core.probing.facts import Facts, System
from varred_core.probing.independence.batch_size import in_batches
from varred_core.probing.pairing import contrast_of, target_order
from varred_core.probing.probed import ProbedModel
from varred_core.probing.survey import FIRST_ROWS, Survey


def first_look(models: Sequence[ProbedModel], evaluator: Evaluator) -> Facts:
    models = in_batches(models, evaluator)
    systems = tuple(System(each, Survey(each.model, evaluator, each.batch)) for each in models)
    evaluator.price.count_as(fmean(each.model.cost / each.model.evaluations for each in models))
    evaluator.price.review()
    for system in systems:
        # One or two rows that happen to be tiny must not set the units.
        units = system.probed.model.parser.scaled_to(system.survey.batch.values).units
        is_tiny = units is not None and units.min() < 1
        grow = system.survey.grow if is_tiny else system.survey.grow_unnoticed
        grow(FIRST_ROWS, 1 / 3 / len(systems))
    _choose_units(systems)
    if len(systems) == 1:
        return Facts(systems, systems[0].survey)
    survey = Survey(contrast_of([probed.model for probed in models]), evaluator)
    survey.units = systems[0].survey.units
    survey.add(1)
    return Facts(systems, survey)


def with_survey(facts: Facts, evaluator: Evaluator) -> Facts:
    facts.survey.establish(vectorized=facts.vectorized)
    horizon = evaluator.budget.horizon(facts.survey.rows_needed() * facts.integrand.evaluations)
    evaluator.price.review(time_binds=math.isfinite(horizon))
    return replace(facts, horizon=horizon)


def known_rows(models: Sequence[ProbedModel]) -> list[Array] | None:
    """What the models' first calls gave, if the same seed gives the same again."""
    if not all(probed.repeatable for probed in models):
        return None
    batches = [probed.batch for probed in models]
    return [part for batch in batches for part in (batch.values, batch.margin) if part is not None]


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
