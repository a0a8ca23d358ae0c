"""The report: plain data, exactly as its JSON has it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from varred_core.errors import UsageError

SCHEMA = 1


class Step(TypedDict):
    question: str
    answer: bool
    reason: str


class Walk(TypedDict):
    path: list[Step]
    pick: str


class Note(TypedDict):
    code: str
    message: str


@dataclass(frozen=True, repr=False)
class Report:
    """The advice and its result. docs/reference.md describes each attribute."""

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
    _unknown: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Report":
        """Read a saved report back. Keys that this version does not know are kept."""
        if not isinstance(content, Mapping) or "schema" not in content:
            raise UsageError("This is not a varred report: it has no 'schema' key.")
        if content["schema"] != SCHEMA:
            raise UsageError(
                f"The report has schema {content['schema']!r}; this reads {SCHEMA}. Upgrade varred."
            )
        if missing := [key for key in _KEYS if key not in content]:
            raise UsageError(f"The report is incomplete: it lacks {', '.join(missing)}.")
        rest = copy.deepcopy(dict(content))
        return cls(**{key: rest.pop(key) for key in _KEYS}, _unknown=rest)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, with None for what is infinite or unknown."""
        return copy.deepcopy({key: getattr(self, key) for key in _KEYS} | self._unknown)

    def to_html(self) -> str:
        """One self-contained page."""
        from varred_core.reporting.page import page

        return page(self)

    def __str__(self) -> str:
        from varred_core.reporting.text import plain_text

        return plain_text(self)

    def __repr__(self) -> str:
        return f"<Report: {self.estimate} in {self.interval}, by {' + '.join(self.plan)}>"

    def _repr_html_(self) -> str:
        from varred_core.reporting.page import fragment

        return fragment(self)


_KEYS = [each.name for each in fields(Report) if not each.name.startswith("_")]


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
    return [strict_json(each) for each in content]
