"""The study, and its forms."""

import copy
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from varred_core.errors import UsageError
from varred_core.reporting.report import imported_pandas, require_keys
from varred_core.reporting.studies.contents import StudyContents

_KEYS = [key.name for key in fields(StudyContents) if not key.name.startswith("_")]


class Study(StudyContents):
    """The pick among some scenarios, and each one's figures. See docs/scenarios.md."""

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Study":
        """Read a saved study back. Keys that this version does not know are kept."""
        if isinstance(content, Mapping) and "tree" in content:
            raise UsageError("This is a report, not a study. Read it with Report.from_dict.")
        require_keys(content, "study", _KEYS)
        rest = copy.deepcopy(dict(content))
        return cls(**{key: rest.pop(key) for key in _KEYS}, _unknown=rest)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, with None for what is infinite or unknown."""
        return copy.deepcopy({key: getattr(self, key) for key in _KEYS} | self._unknown)

    def to_frame(self) -> Any:
        """A pandas DataFrame, with a row for each scenario."""
        rows = {scenario["name"]: _row(scenario) for scenario in self.scenarios}
        return imported_pandas().DataFrame.from_dict(rows, "index").rename_axis("scenario")

    def to_html(self) -> str:
        """One self-contained page."""
        from varred_core.reporting.studies.page import page  # Matplotlib is slow to import

        return page(self, whole=True)

    def __str__(self) -> str:
        from varred_core.reporting.studies.text import plain_text

        return plain_text(self)

    def __repr__(self) -> str:
        return f"<Study of {len(self.scenarios)} scenarios: best {self.best}>"

    def _repr_html_(self) -> str:
        from varred_core.reporting.studies.page import page

        return page(self, whole=False)


def _row(scenario: dict[str, Any]) -> dict[str, Any]:
    """A parameter gives way to a column of the same name."""
    row: dict[str, Any] = {}
    behind = [("behind", scenario["behind"])] if scenario["behind"] else []
    for name, figure in [*scenario["targets"].items(), *behind]:
        low, high = figure["interval"] or (None, None)
        row |= {name: figure["estimate"], f"{name} low": low, f"{name} high": high}
    row |= {key: scenario[key] for key in ("evaluations", "status")}
    given = scenario["parameters"].items()
    return {f"{name} (set)" if name in row else name: value for name, value in given} | row
