"""What a sweep is to decide: an objective, requirements, and the gap that does not matter."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from varred_core.errors import UsageError
from varred_core.problems.targets import Target, name_of, outputs_of, parsed

# The last sign, since a target's own name may hold one.
_REQUIREMENT = re.compile(r"(?P<target>.*[^<>=\s])\s*(?P<sign><=|>=|<|>|≤|≥)(?P<limit>[^<>=]+)")
_EXAMPLE = "a target, <= or >=, and a number, such as 'wait <= 10'"


@dataclass(frozen=True)
class Requirement:
    target: Target
    limit: float
    sign: int
    """1 if the target may be at most the limit, -1 if it must be at least that."""

    @classmethod
    def read(cls, text: object) -> "Requirement":
        found = _REQUIREMENT.fullmatch(text.strip()) if isinstance(text, str) else None
        try:
            limit = float(found["limit"]) if found else math.nan
        except ValueError:
            limit = math.nan
        # Outside brackets, a second sign would be a chain such as 1 < x < 2.
        is_chained = found and re.search(r"[<>=]", re.sub(r"[(\[].*[)\]]", "", found["target"]))
        if not found or not math.isfinite(limit) or is_chained:
            raise UsageError(f"The requirement {text!r} cannot be read. Write {_EXAMPLE}.")
        return cls(parsed(found["target"]), limit, 1 if found["sign"][0] in "<≤" else -1)

    @property
    def name(self) -> str:
        return name_in_report(self.target)

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.sign > 0 else '>='} {self.limit:.15g}"


@dataclass(frozen=True)
class Question:
    objective: Target | None
    sign: int
    """1 to minimize it, -1 to maximize it."""
    requirements: tuple[Requirement, ...]
    indifference: float | None

    @classmethod
    def checked(cls, minimize: Any, maximize: Any, require: Any, indifference: Any) -> "Question":
        if minimize is not None and maximize is not None:
            raise UsageError("Give minimize or maximize, not both. The other can be a requirement.")
        objective = maximize if minimize is None else minimize
        if objective is not None and not (objective and isinstance(objective, Target)):
            raise UsageError(f"The objective is one target, such as 'cost', not {objective!r}.")
        if indifference is not None:
            if objective is None:
                raise UsageError("indifference needs an objective. Give minimize or maximize.")
            is_number = isinstance(indifference, numbers.Real) and indifference is not True
            if not (is_number and 0 <= float(indifference) < math.inf):
                raise UsageError(
                    "indifference is the gap in the objective that does not matter: a positive "
                    f"number, not {indifference!r}."
                )
        is_a_list = isinstance(require, Iterable) and not isinstance(require, str)
        texts = require if is_a_list else [] if require is None else [require]
        return cls(
            parsed(objective) if isinstance(objective, str) else objective,
            -1 if maximize is not None else 1,
            tuple(map(Requirement.read, texts)),
            float(indifference) if indifference else None,
        )

    @property
    def objective_name(self) -> str | None:
        return None if self.objective is None else name_in_report(self.objective)

    @property
    def targets(self) -> list[Target]:
        """Those that it names, the objective first."""
        named = [self.objective, *(requirement.target for requirement in self.requirements)]
        return [target for target in dict.fromkeys(named) if target is not None]


def name_in_report(target: Target) -> str:
    return name_of(target, outputs_of(target))
