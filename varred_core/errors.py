"""What can go wrong, by whose fault it is."""

import difflib
from collections.abc import Iterable
from typing import Any


class VarredError(Exception):
    """The base of varred's errors. If a run was under way, `report` is its result so far."""

    report: Any = None


class ProblemError(VarredError, ValueError):
    """The problem, or the file that holds it, is not valid."""


class UsageError(VarredError, ValueError):
    """An argument or an option is not valid."""


class ModelError(VarredError):
    """The user's code raised, returned NaN or infinity, or killed its workers."""


class PluginError(VarredError):
    """A technique that the user asked for is broken."""


class NotApplicable(VarredError):
    """Raised by a technique that does not suit the problem. The message tells the user why."""


class OverBudget(NotApplicable):
    """A technique needs more evaluations than the run can spare."""


class Refuted(VarredError):
    """The model contradicts something that the user declared."""

    def __init__(self, declaration: str, evidence: str) -> None:
        super().__init__(declaration, evidence)
        self.declaration = declaration
        self.evidence = evidence

    def __str__(self) -> str:
        return f"The declared {self.declaration} is refuted: {self.evidence}."


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the right ones."""
    names = list(known)
    if nearest := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    if not names:
        return "There are none."
    return "Choose from: " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else ".")
