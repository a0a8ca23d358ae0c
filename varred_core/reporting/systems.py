"""In a comparison, each system's name and its own figures."""

import math
from typing import Any

from varred_core.estimands.contrast import Contrast
from varred_core.models.integrand import Batch
from varred_core.problems.parameters import as_text, label
from varred_core.problems.problem import Problem
from varred_core.scheduling.result import Result
from varred_core.scheduling.stages.reading import Reading
from varred_core.statistics.target import TargetReading

_BY_PLACE = "first", "second"


def systems_of(result: Result) -> list[dict[str, Any]]:
    facts = result.facts
    if not facts.is_comparison:
        return []
    names = [_name(system.probed.problem) for system in facts.systems]
    is_telling = len(set(names)) == len(names) and not any("<lambda>" in name for name in names)
    return [
        {
            "name": name,
            "targets": dict(
                zip(facts.targets, map(_figure, _own(result, at), result.units), strict=True)
            ),
        }
        for at, name in enumerate(names if is_telling else _BY_PLACE)
    ]


def _figure(reading: TargetReading | None, unit: float) -> dict[str, Any]:
    if reading is None:
        return {"estimate": None, "stderr": None, "interval": None}
    ends = [end * unit for end in reading.interval] if math.isfinite(reading.half_width) else None
    return {"estimate": reading.value * unit, "stderr": reading.stderr * unit, "interval": ends}


def _name(problem: Problem) -> str:
    values = as_text(problem.parameters)
    return problem.source or label(problem.model) + (f"({values})" if values else "")


def _own(result: Result, system: int) -> list[TargetReading | None]:
    reading, estimands = result.reading, result.facts.estimands
    if reading is not None and estimands is not None:
        return [
            contrast.read_alone(reading.columns[span], reading.rows, system)
            for contrast, span in zip(estimands.by_name.values(), estimands.spans, strict=True)
            if isinstance(contrast, Contrast)
        ]
    if reading is None or (rows := _rows_of(result, system)) is None:
        return [None] * len(result.facts.targets)
    return [*Reading.of_batch(rows, reading.confidence).columns]


def _rows_of(result: Result, system: int) -> Batch | None:
    """The run's first rows, or else the pilot's, to be read as independent.

    The plan was chosen for the difference. Any gain that a design has on these goes unclaimed.
    """
    first = result.outcome.choice.first_stage if result.outcome.choice else None
    for stage in filter(None, (result.stage, first)):
        kept, plan = stage.kept(), stage.plan
        if (
            kept
            and kept.batch.own is not None
            and len(plan.strata) == 1
            and plan.integrand.complete
        ):
            values = kept.batch.weigh(kept.batch.own[:, system])
            if stage.unit == 2:  # antithetic pairs may vary more than independent rows
                values = (values[0:-1:2] + values[1::2]) / 2
            return Batch(values, outputs=values)
    own = result.facts.survey.batch.own
    return None if own is None else Batch(own[:, system], outputs=own[:, system])
