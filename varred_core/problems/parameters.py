"""Values for a model's keyword parameters, or for its constant inputs."""

import ast
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from varred_core.errors import ProblemError, UsageError
from varred_core.problems.forms import signature_of

_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class WithParameters:
    """A model with some parameters set. Its signature is what remains, wherever those stood.

    A keyword of the call takes the place of a set value.
    """

    def __init__(self, function: Callable[..., Any], values: Mapping[str, Any]) -> None:
        self.__wrapped__, self.values = function, dict(values)
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._positional: list[str] = []
        self._in_place = None  # how many arguments come before the first that is set
        if (signature := signature_of(function)) is not None:
            every = list(signature.parameters.values())
            kept = [parameter for parameter in every if parameter.name not in values]
            self.__signature__ = signature.replace(parameters=kept)
            self._positional = [parameter.name for parameter in kept]
            self._in_place = next((at for at, p in enumerate(every) if p.name in values), None)

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        if (cut := self._in_place) is not None and len(arguments) > cut:
            keywords |= zip(self._positional[cut:], arguments[cut:], strict=False)
            arguments = arguments[:cut]
        return self.__wrapped__(*arguments, **self.values | keywords)


def with_values(
    model: Callable[..., Any], inputs: Mapping[str, Any] | None, values: Mapping[str, Any]
) -> tuple[Callable[..., Any], Mapping[str, Any] | None]:
    """The model and its inputs, with these values in place of any that were set before."""
    earlier = model.values if isinstance(model, WithParameters) else {}
    function = model.__wrapped__ if isinstance(model, WithParameters) else model
    _require_known(values, function, inputs or {})
    keywords = {name: value for name, value in values.items() if name not in (inputs or ())}
    if inputs is not None:
        inputs = {name: values.get(name, law) for name, law in inputs.items()}
    return WithParameters(function, earlier | keywords) if keywords else model, inputs


def with_switches(values: Mapping[str, Any], model: Callable[..., Any]) -> dict[str, Any]:
    """For a parameter that is True or False, "false" is False: as text, it would count as True."""
    words = {name: value.casefold() for name, value in values.items() if isinstance(value, str)}
    present = settable(model, {}) if words else {}
    return dict(values) | {
        name: _SWITCH[word]
        for name, word in words.items()
        if word in _SWITCH and isinstance(present.get(name), bool)
    }


def checked_parameters(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise ProblemError(
            f'parameters must map names to values, as {{"doctors": 4}} does, not {given!r}.'
        )
    return dict(given)


def settable(model: Callable[..., Any], inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Each name that can be set, with its present value; `inspect.Parameter.empty` for none."""
    values = model.values if isinstance(model, WithParameters) else {}
    signature = signature_of(model.__wrapped__ if isinstance(model, WithParameters) else model)
    defaults = {
        name: parameter.default
        for name, parameter in (signature.parameters.items() if signature else ())
        if parameter.kind in _BY_NAME and name not in inputs
    }
    return defaults | values | {name: law for name, law in inputs.items() if is_number(law)}


def value_to_move(model: Callable[..., Any], inputs: Mapping[str, Any] | None, name: str) -> float:
    """The present value of a parameter that a derivative is taken by."""
    with_values(model, inputs, {name: 0.0})
    value = settable(model, inputs or {}).get(name)
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ProblemError(
            f"A derivative by {name!r} needs it to be a finite number. Give it a value in "
            "parameters=, or with --set."
        )
    return float(value)


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_)


def literal(text: str) -> Any:
    """The Python literal that the text spells, or else the text. Nothing is evaluated."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return text.strip()


def assignments(flag: str, words: Iterable[str], example: str) -> dict[str, str]:
    """The text after each NAME= of a repeated flag."""
    found: dict[str, str] = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        if not (name and equals):
            raise UsageError(f"{flag} takes a name and '=', as in {flag} {example}, not {word!r}.")
        if name in found:
            raise UsageError(f"{flag} names {name!r} twice. Give it once.")
        found[name] = text
    return found


def _require_known(
    names: Iterable[str], function: Callable[..., Any], inputs: Mapping[str, Any]
) -> None:
    signature, known = signature_of(function), settable(function, inputs)
    takes_any = signature is None or any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values()
    )
    for name in names:
        if name in inputs and name not in known:
            raise ProblemError(
                f"{name!r} is a random input, and only a constant one can be set. "
                "Change its distribution in the problem's inputs."
            )
        if name not in known and not takes_any:
            listed = f"It has: {', '.join(known)}." if known else "It has none."
            raise ProblemError(f"The model has no parameter {name!r}. {listed}")


def as_text(values: Mapping[str, Any]) -> str:
    """Such as `doctors=3, rule=triage`."""
    return ", ".join(f"{name}={label(value)}" for name, value in values.items())


def label(value: object) -> str:
    """A parameter's value, as short text that is the same in every run."""
    if isinstance(value, float):
        return f"{value:.12g}"
    text = str(getattr(value, "__name__", value))
    return type(value).__name__ if " at 0x" in text else " ".join(text.split())
