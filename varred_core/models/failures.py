"""Runs that fail, where the problem says to go on past them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.errors import ModelError, ProblemError
from varred_core.models.references import Reference
from varred_core.problems.failure_policy import OMIT, OnFailure

NOT_FINITE = "NaN or infinity"
_LONGEST_REASON = 300  # bytes: each row of a batch has room for the longest


class NoSuccess(ModelError):
    """A first call was made in the right way, but its runs all failed."""


class VersionError(ModelError):
    """A cheaper version's. It has already gone on past what failed runs it can."""


@dataclass(frozen=True)
class Failed:
    """In place of one run's result."""

    reason: str

    @classmethod
    def by(cls, error: BaseException) -> "Failed":
        """A fault in the problem itself is no failed run, and is raised again."""
        if isinstance(error, ProblemError):
            raise error
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        return cls(kind + str(error))


def or_failed(result: Any) -> Any:
    """A bare NaN says that the run failed, whatever form its results have otherwise."""
    return Failed(NOT_FINITE) if isinstance(result, float) and result != result else result


class Runs(dict[str, Any]):
    """Outputs, with what else is known of each row. There are none if every row failed."""

    reasons: Sequence[str] = ()
    """Why each row failed, or "". A failed row's outputs are copied from another's."""
    seeds: Sequence[int] = ()

    def holding(self, outputs: Mapping[str, Any]) -> "Runs":
        """The same rows, with these outputs."""
        runs = Runs(outputs)
        runs.reasons, runs.seeds = self.reasons, self.seeds
        return runs

    @classmethod
    def seeded(cls, outputs: Mapping[str, Any], seeds: Sequence[int]) -> "Runs":
        runs = outputs if isinstance(outputs, Runs) else cls(outputs)
        runs.seeds = seeds
        return runs


def reasons_for(outputs: Mapping[str, Any], values: Array) -> Array:
    """(n,) bytes: why each run failed, or nothing. `values` are its (t, n) targets."""
    reasons = np.where(np.isfinite(values).all(axis=0), b"", NOT_FINITE.encode())
    if isinstance(outputs, Runs) and outputs.reasons:
        given = np.array(
            [text.encode(errors="replace")[:_LONGEST_REASON] for text in outputs.reasons]
        )
        reasons = np.where(given != b"", given, reasons)
    return reasons


@dataclass(frozen=True)
class Substitute:
    """What takes the place of a failed run's targets."""

    values: Array
    """(t,). If it `is_omitted`, those of an early success, which no estimate will count."""
    is_omitted: bool

    @classmethod
    def under(cls, policy: OnFailure, targets: Sequence[Reference], usual: Array) -> "Substitute":
        if policy == OMIT:
            return cls(usual, True)
        if not isinstance(policy, Mapping):
            return cls(np.full(len(targets), policy, float), False)
        keys = [target.text if target.text in policy else target.base for target in targets]
        if missing := [key for key in keys if key not in policy]:
            raise ProblemError(
                f"on_failure has no number for the output {missing[0]!r}. Add one, or leave that "
                "output out with target=."
            )
        return cls(np.array([policy[key] for key in keys]), False)
