"""When the user wants a run to stop."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import UsageError

DEFAULT_RTOL = 1e-3
DEFAULT_SECONDS = 10.0


@dataclass(frozen=True)
class Goal:
    rtol: float | None
    atol: float | None
    n: int | None
    seconds: float | None
    confidence: float

    @classmethod
    def checked(cls, rtol: Any, atol: Any, n: Any, seconds: Any, confidence: Any) -> "Goal":
        rtol, atol = _at_least_zero("rtol", rtol), _at_least_zero("atol", atol)
        seconds = _at_least_zero("seconds", seconds)
        if (rtol, atol) != (None, None) and not (rtol or atol):
            raise UsageError("A tolerance of zero cannot be met. Give a positive rtol or atol.")
        if seconds == 0:
            raise UsageError("seconds must be positive, not 0.")
        if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
            raise UsageError(
                f"confidence must be between 0 and 1, such as 0.95, not {confidence!r}."
            )
        if (rtol, atol, n, seconds) == (None,) * 4:
            rtol, seconds = DEFAULT_RTOL, DEFAULT_SECONDS
        n = None if n is None else whole_number("n", n, least=1)
        return cls(rtol, atol, n, seconds, float(confidence))

    @property
    def has_tolerance(self) -> bool:
        return bool(self.rtol or self.atol)

    def tolerance(self, estimates: Array, units: Array) -> Array:
        """The half-width to reach, in the units of the estimates; zero without a tolerance."""
        return np.asarray(
            np.maximum((self.atol or 0) / units, (self.rtol or 0) * np.abs(estimates))
        )


def whole_number(name: str, given: Any, *, least: int) -> int:
    whole = isinstance(given, numbers.Integral) or (isinstance(given, float) and given.is_integer())
    if not whole or isinstance(given, bool) or given < least:
        raise UsageError(f"{name} must be a whole number, at least {least}, not {given!r}.")
    return int(given)


def _at_least_zero(name: str, given: Any) -> float | None:
    if given is None:
        return None
    if not isinstance(given, numbers.Real) or not 0 <= float(given) < math.inf:
        raise UsageError(f"{name} must be a positive, finite number, not {given!r}.")
    return float(given)
