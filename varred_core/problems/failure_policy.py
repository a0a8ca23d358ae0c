"""What a run that raises, times out or gives NaN is to mean."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from varred_core.errors import ProblemError

STOP, OMIT = "stop", "omit"
OnFailure = str | float | Mapping[str, float]

OTHER_CHOICES = (
    'To go on past failed runs, give on_failure="omit" (--on-failure omit) for the mean among '
    "those that succeed, or the number that a failed run counts as."
)


def checked_policy(given: Any) -> OnFailure:
    if isinstance(given, str) and given in (STOP, OMIT):
        return given
    if _is_finite(given):
        return float(given)
    if isinstance(given, Mapping) and given and all(map(_is_finite, given.values())):
        return {str(name): float(value) for name, value in given.items()}
    raise ProblemError(
        'on_failure is "stop", "omit", a finite number, or a dict with one for each output; '
        f"not {given!r}."
    )


def parsed_policy(text: str) -> OnFailure:
    """From the command line: `omit`, `0`, or `flow=0,head=100`."""
    try:
        if "=" not in text:
            return checked_policy(float(text))
        pairs = (part.split("=") for part in text.split(","))
        return checked_policy({name.strip(): float(value) for name, value in pairs})
    except ValueError:
        return checked_policy(text)


def _is_finite(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
