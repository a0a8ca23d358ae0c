"""The cheaper versions in a report: a row for each, and what they say of the full model's error."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from varred_core.models.references import UNNAMED
from varred_core.reporting.contents import Contents
from varred_core.reporting.numbers import times
from varred_core.reporting.sentences import plan_name
from varred_core.scheduling.result import Result

_ON_A_LADDER = 0.9
"""The least correlation with the full model."""
_ORDERS = np.geomspace(0.1, 4, 200)
"""An error may fall as the cost to the minus any of these."""
_CLEAR = 2.0  # standard errors


def versions_of(result: Result, evaluations: int) -> list[dict[str, Any]]:
    if (story := result.outcome.versions) is None:
        return []
    full, *others = story.parts
    if story.reading is None:  # it went on by itself
        runs = int(evaluations - sum(part.runs * part.cost for part in others))
        full = dataclasses.replace(full, runs=runs, plan=result.plan.names)
    return [dataclasses.asdict(part) for part in (full, *others)]


def version_table(report: Contents) -> list[tuple[str, ...]]:
    """A header, and a row for each version."""
    rows = [
        (
            version["name"],
            f"{version['runs']:,}",
            f"{version['cost']:.2g}",
            "?" if version["correlation"] is None else f"{version['correlation']:.4g}",
            _verdict(version),
        )
        for version in report.versions
    ]
    return [("version", "runs", "cost", "correlation", "verdict"), *rows]


def _verdict(version: dict[str, Any]) -> str:
    if version["dropped"]:
        return f"dropped: {version['dropped']}"
    gain = version["gain"] and f"forecast gain {times(version['gain'])}"
    failed = version.get("failed") and f"failed in {100 * version['failed']:.2g}% of its runs"
    plan = version["plan"] and plan_name(version["plan"])
    return "; ".join(filter(None, [gain, plan, failed]))


def discretization(result: Result) -> Iterator[tuple[str, str]]:
    """Richardson's extrapolation from the three dearest versions, to one of infinite cost."""
    story = result.outcome.versions
    if story is None or story.outputs is None or story.costs is None or len(story.costs) < 3:
        return
    outputs = story.outputs[:3] * np.ravel(result.facts.systems[0].survey.units)[0]
    costs = story.costs[:3]
    steps = -np.diff(outputs, axis=0)
    means, errors = steps.mean(axis=1), steps.std(axis=1, ddof=1) / np.sqrt(steps.shape[1])
    sizes, is_clear = np.hypot(means, steps.std(axis=1)), (np.abs(means) > _CLEAR * errors).all()
    is_ladder = np.corrcoef(outputs)[0].min() > _ON_A_LADDER and 0 < sizes[0] < sizes[1]
    if not is_ladder or (np.diff(costs) >= 0).any():
        return
    is_steady = is_clear and 0 < means[0] / means[1] < 1
    shrinking = means[0] / means[1] if is_steady else sizes[0] / sizes[1]
    near, far = costs[1:, None] ** -_ORDERS
    rest = 1 / (near[np.abs((near - 1) / (far - near) - shrinking).argmin()] - 1)
    if is_steady:
        verdict = f"about {abs(means[0]) * rest:.1g} too {'low' if means[0] > 0 else 'high'}"
    else:
        most = (abs(means[0]) + _CLEAR * errors[0]) * rest
        verdict = f"perhaps off by {most:.1g} or so, a rough guess from the pilot's few rows"
    output = result.facts.systems[0].probed.model.parser.targets[0].text
    mean = "mean" if output == UNNAMED else f"mean of {output}"
    yield (
        "discretization-error",
        f"If finer versions come nearer to the truth, the full model's own {mean} is "
        f"{verdict}. The interval does not include that.",
    )
