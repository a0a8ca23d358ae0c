"""Where the noise comes from: each source's Sobol' indices, as the report lists them."""

import math
from typing import Any

from varred_core.models.declared import DeclaredModel
from varred_core.probing.facts import Facts
from varred_core.reporting.law_names import name_at
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import Result
from varred_core.scheduling.sensitivity.analysis import fair_stage
from varred_core.scheduling.sensitivity.groups import groups_of
from varred_core.scheduling.sensitivity.indices import Indices
from varred_core.scheduling.sensitivity.regression import rough_shares

_DIGITS = 10_000


def sources_of(result: Result, request: Request) -> list[dict[str, Any]]:
    """Largest share first."""
    facts, indices = result.facts, result.outcome.indices
    groups = groups_of(facts, by_element=request.sensitivity)
    if len(groups) == 1 and _has_only_its_inputs(facts):
        figures = [_figures(1.0, [1.0, 1.0], 1.0, [1.0, 1.0])]
    elif indices is not None:
        figures = [
            _figures(*_index(indices, 0, at), *_index(indices, 1, at)) for at in range(len(groups))
        ]
    else:
        stage = fair_stage(facts, result.stage, result.outcome.choice)
        figures = [*map(_figures, rough_shares(groups, stage, facts.subject))]
    sources = [
        {"where": group.name, "law": group.family, "draws": group.draws, **found}
        | {"called": name_at(group.where)}
        for group, found in zip(groups, figures, strict=True)
    ]
    return sorted(sources, key=lambda source: (source["share"] is None, -(source["share"] or 0)))


def why_no_indices(result: Result) -> str:
    """For a run that was asked for them."""
    facts = result.facts
    if not facts.integrand.dimension:
        return "varred sees none of the model's draws. Declare its inputs, or let it take rng."
    if facts.estimands is not None and facts.estimands.omits_failures:
        return "omitted runs leave holes among the inputs. Give on_failure a number."
    if result.never_varied(0) or (result.reading and result.reading.targets[0].events == 0):
        return "the output did not vary."
    return "the budget is too small. Allow more evaluations."


def _figures(
    share: float | None,
    share_interval: list[float] | None = None,
    total: float | None = None,
    total_interval: list[float] | None = None,
) -> dict[str, Any]:
    return {
        "share": share,
        "share_interval": share_interval,
        "total": total,
        "total_interval": total_interval,
    }


def _index(indices: Indices, kind: int, at: int) -> tuple[float | None, list[float] | None]:
    """Rounded outward, so that the interval holds all that it did."""
    value, low, high = (
        float(each[kind, at]) for each in (indices.value, indices.low, indices.high)
    )
    if math.isnan(value):
        return None, None
    ends = [math.floor(low * _DIGITS) / _DIGITS, math.ceil(high * _DIGITS) / _DIGITS]
    return round(value * _DIGITS) / _DIGITS, ends


def _has_only_its_inputs(facts: Facts) -> bool:
    models = [system.probed.model for system in facts.systems]
    return facts.repeatable and all(
        isinstance(model, DeclaredModel) and model.simulation is None for model in models
    )
