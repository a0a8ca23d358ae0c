"""What a study holds: plain data, exactly as its JSON has it."""

from dataclasses import dataclass, field
from typing import Any

from varred_core.reporting.contents import Note

BEST, CONTENDER, WORSE, INFEASIBLE = "best", "contender", "worse", "infeasible"


@dataclass(frozen=True, repr=False)
class StudyContents:
    """docs/reference.md describes each attribute."""

    schema: int
    best: str | None
    converged: bool | None
    confidence: float
    objective: dict[str, Any] | None
    requirements: list[dict[str, Any]]
    scenarios: list[dict[str, Any]]
    plan: list[str]
    evaluations: int
    seconds: float
    seed: int
    replay: dict[str, Any]
    command: str | None
    warnings: list[Note]
    tips: list[Note]
    _unknown: dict[str, Any] = field(default_factory=dict)
