"""What a report holds: plain data, exactly as its JSON has it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

from varred_core.scheduling.tree import Walk

SCHEMA = 1


class Note(TypedDict):
    code: str
    message: str


@dataclass(frozen=True, repr=False)
class Contents:
    """docs/reference.md describes each attribute."""

    schema: int
    estimate: float | None
    stderr: float | None
    interval: list[float] | None
    confidence: float
    targets: dict[str, dict[str, Any]]
    converged: bool | None
    tree: Walk
    plan: list[str]
    reason: str
    replay: dict[str, Any]
    command: str | None
    candidates: list[dict[str, Any]]
    passed_over: dict[str, str]
    variance_ratio: float | None
    efficiency: float | None
    effective_sample_size: float | None
    comparison: dict[str, Any] | None
    projected: dict[str, Any]
    convergence: dict[str, list[float | None]]
    exhibits: list[dict[str, Any]]
    evaluations: int
    seconds: float
    seed: int
    warnings: list[Note]
    tips: list[Note]
    sources: list[dict[str, Any]] = field(default_factory=list)
    distribution: dict[str, Any] | None = None
    blind_spot: dict[str, float] | None = None
    failures: dict[str, Any] | None = None
    systems: list[dict[str, Any]] = field(default_factory=list)
    versions: list[dict[str, Any]] = field(default_factory=list)
    _absent: tuple[str, ...] = ()
    """The later keys that a saved report did not have."""
    _unknown: dict[str, Any] = field(default_factory=dict)


def strict_json(content: Any) -> Any:
    """The same content in JSON's own types, with None for NaN and infinity."""
    if isinstance(content, float):
        return float(content) if math.isfinite(content) else None
    if content is None or isinstance(content, str | int):
        return content
    if isinstance(content, Mapping):
        return {str(key): strict_json(value) for key, value in content.items()}
    if hasattr(content, "tolist"):
        return strict_json(content.tolist())
    return [strict_json(element) for element in content]
