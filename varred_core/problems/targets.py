"""What can be estimated, besides the mean of an output."""

import math
import numbers
import re
from dataclasses import KW_ONLY, dataclass
from typing import get_args

from varred_core.errors import ProblemError, suggest


@dataclass(frozen=True)
class _OfOneOutput:
    output: str

    def __post_init__(self) -> None:
        _require_names(self, self.output)


@dataclass(frozen=True)
class _AtALevel(_OfOneOutput):
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.level, numbers.Real) or not 0 < self.level < 1:
            raise ProblemError(
                f"The level of a {type(self).__name__} must be between 0 and 1, such as 0.99, "
                f"not {self.level!r}."
            )


class Quantile(_AtALevel):
    """The least q with P(output <= q) >= level."""


class Shortfall(_AtALevel):
    """The mean of the output's quantiles above the level; for a level under 0.5, below it."""


class Std(_OfOneOutput):
    """The output's standard deviation."""


@dataclass(frozen=True)
class Probability(_OfOneOutput):
    """P(output > above), or P(output < below)."""

    _: KW_ONLY
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.above is None) == (self.below is None):
            raise ProblemError(
                'A Probability takes above or below, and not both: Probability("y", above=10). '
                "For a band, return an indicator."
            )
        given = self.below if self.above is None else self.above
        is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if not (is_number and math.isfinite(self.threshold)):
            raise ProblemError(f"A Probability's threshold must be a finite number, not {given!r}.")

    @property
    def threshold(self) -> float:
        return float(self.above or self.below or 0)

    @property
    def side(self) -> int:
        return 1 if self.below is None else -1


@dataclass(frozen=True)
class Ratio:
    """E[numerator] / E[denominator]."""

    numerator: str
    denominator: str

    def __post_init__(self) -> None:
        _require_names(self, self.numerator, self.denominator)


@dataclass(frozen=True)
class Derivative:
    """Of E[output], by a parameter or a constant input."""

    output: str
    parameter: str

    def __post_init__(self) -> None:
        _require_names(self, self.output, self.parameter)


Target = str | Probability | Quantile | Shortfall | Std | Ratio | Derivative
_KINDS = {kind.__name__.lower(): kind for kind in get_args(Target)[1:]}
_EXAMPLES = (
    "x, 'probability(x > 10)', 'quantile(x, 0.99)', 'shortfall(x, 0.99)', 'ratio(a, b)', "
    "'derivative(x, p)' or 'std(x)'"
)
_ONE_SIDE = "Write one > or <, and a number. For a count of 3 or more: 'probability(x > 2.5)'."
_EVENT = re.compile(r"([^<>]+?)\s*([<>])([^<>]+)")
_CALL = re.compile(r"(\w+)\((.*)\)")
_OUTER_COMMA = re.compile(r",(?![^\[]*\])")  # not one within an element's brackets


def outputs_of(target: Target) -> tuple[str, ...]:
    if isinstance(target, Ratio):
        return target.numerator, target.denominator
    return (target if isinstance(target, str) else target.output,)


def name_of(target: Target, outputs: tuple[str, ...]) -> str:
    """Its name in the report, when taken of these outputs or elements."""
    if isinstance(target, str):
        return outputs[0]
    if isinstance(target, Probability):
        return f"probability({outputs[0]} {'<>'[target.side > 0]} {target.threshold:.15g})"
    level = [f"{float(target.level):.15g}"] if isinstance(target, _AtALevel) else []
    parameter = [target.parameter] if isinstance(target, Derivative) else []
    return f"{type(target).__name__.lower()}({', '.join([*outputs, *level, *parameter])})"


def parsed(name: str) -> Target:
    """The target that has this name in a report."""
    if (call := _CALL.fullmatch(name.strip())) is None:
        return name
    if (kind := _KINDS.get(call[1].lower())) is None:
        raise ProblemError(f"There is no kind of target {call[1]!r}. {suggest(call[1], _KINDS)}")
    parts = [part.strip() for part in _OUTER_COMMA.split(call[2])]
    try:
        if kind is Probability and (event := _EVENT.fullmatch(call[2].strip())):
            side = "above" if event[2] == ">" else "below"
            return Probability(event[1], **{side: float(event[3])})
        arguments = [parts[0], *map(float, parts[1:])] if issubclass(kind, _AtALevel) else parts
        target: Target = kind(*arguments)
    except ProblemError:
        if kind is not Probability:
            raise
        raise ProblemError(f"{name!r} is not a target. {_ONE_SIDE}") from None
    except (TypeError, ValueError):
        advice = _ONE_SIDE if kind is Probability else f"Write {_EXAMPLES}."
        raise ProblemError(f"{name!r} is not a target. {advice}") from None
    return target


def _require_names(target: object, *names: object) -> None:
    if not all(isinstance(name, str) and name for name in names):
        raise ProblemError(
            f'A {type(target).__name__} takes the name of an output first ("value" if the model '
            f"returns a bare number), but got {target!r}."
        )
