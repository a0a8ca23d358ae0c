"""The report, and its forms."""

import copy
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from varred_core.errors import UsageError
from varred_core.reporting.contents import SCHEMA, Contents

_KEYS = [key.name for key in fields(Contents) if not key.name.startswith("_")]
_LATER_KEYS = (
    "sources",
    "distribution",
    "blind_spot",
    "failures",
    "systems",
    "versions",
)
"""Those that the first reports of this schema lack."""


class Report(Contents):
    """The advice and its result. docs/reference.md describes each attribute."""

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Report":
        """Read a saved report back. Keys that this version does not know are kept."""
        require_keys(content, "report", [key for key in _KEYS if key not in _LATER_KEYS])
        rest = copy.deepcopy(dict(content))
        known = {key: rest.pop(key) for key in _KEYS if key in rest}
        return cls(**known, _absent=tuple(key for key in _KEYS if key not in known), _unknown=rest)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON, with None for what is infinite or unknown."""
        known = {key: getattr(self, key) for key in _KEYS if key not in self._absent}
        return copy.deepcopy(known | self._unknown)

    def to_frame(self) -> Any:
        """A pandas DataFrame, with a row for each target."""
        pandas = imported_pandas()
        rows = {
            name: [target["estimate"], target["stderr"], *(target["interval"] or [None, None])]
            for name, target in self.targets.items()
        }
        columns = ["estimate", "stderr", "low", "high"]
        return pandas.DataFrame.from_dict(rows, "index", float, columns).rename_axis("target")

    def to_html(self) -> str:
        """One self-contained page."""
        from varred_core.reporting.page import page  # Matplotlib is slow to import

        return page(self)

    def __str__(self) -> str:
        from varred_core.reporting.text import plain_text

        return plain_text(self)

    def __repr__(self) -> str:
        return f"<Report: {self.estimate} in {self.interval}, by {' + '.join(self.plan)}>"

    def _repr_html_(self) -> str:
        from varred_core.reporting.page import fragment

        return fragment(self)


def require_keys(content: object, kind: str, keys: list[str]) -> None:
    if not isinstance(content, Mapping) or "schema" not in content:
        raise UsageError(f"This is not a varred {kind}: it has no 'schema' key.")
    if content["schema"] != SCHEMA:
        raise UsageError(
            f"The {kind} has schema {content['schema']!r}; this reads {SCHEMA}. Upgrade varred."
        )
    if missing := [key for key in keys if key not in content]:
        raise UsageError(f"The {kind} is incomplete: it lacks {', '.join(missing)}.")


def imported_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise UsageError("to_frame needs pandas: pip install pandas.") from None
    return pandas
