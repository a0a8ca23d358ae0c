"""Cheaper versions of a model, as the user lists them."""

import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

from varred_core import limits
from varred_core.errors import ProblemError, UsageError
from varred_core.problems.parameters import as_text, assignments, checked_parameters, literal
from varred_core.problems.programs.program import program_in, short_command

_EXAMPLE = 'cheaper=[(coarse, 1 / 30), {"cells": 16}]'
_NEXT_PARAMETER = re.compile(r",(?=\s*\w+\s*=)")


@dataclass(frozen=True)
class Version:
    model: Callable[..., Any] | None
    """None if it is the model itself, with other parameters."""
    parameters: Mapping[str, Any]
    cost: float | None
    """As a share of the model's, if it is stated."""
    name: str
    """No other version of the problem has it."""


def checked_versions(given: Any) -> tuple[Version, ...]:
    if given is None:
        return ()
    is_one = callable(given) or isinstance(given, Mapping | str) or _is_paired(given)
    listed = [given] if is_one or not isinstance(given, Iterable) else list(given)
    limits.require_within(len(listed), limits.VERSIONS, "cheaper versions", "Keep the best few.")
    versions = list(map(_version, listed))
    uses = Counter(version.name for version in versions)
    return tuple(
        replace(version, name=f"{version.name} #{number}") if uses[version.name] > 1 else version
        for number, version in enumerate(versions, 1)
    )


def parsed_version(text: str) -> tuple[dict[str, Any], float | None]:
    """From `cells=16,steps=4`, and `@1/30` after that if the cost is stated."""
    settings, at, share = text.rpartition("@") if "@" in text else (text, "", "")
    texts = assignments("--cheaper", _NEXT_PARAMETER.split(settings), "cells=16")
    try:
        cost = (float(Fraction(share)) if "/" in share else float(share)) if at else None
    except (ValueError, ZeroDivisionError, OverflowError):
        raise UsageError(f"After @ comes a cost, such as 0.05 or 1/30, not {share!r}.") from None
    return {name: literal(value) for name, value in texts.items()}, cost


def _is_paired(given: Any) -> bool:
    is_two = isinstance(given, tuple | list) and len(given) == 2
    return is_two and not (callable(given[1]) or isinstance(given[1], Mapping | tuple | list))


def _version(given: Any) -> Version:
    form, cost = given if _is_paired(given) else (given, None)
    is_number = isinstance(cost, numbers.Real) and not isinstance(cost, bool)
    if cost is not None and not (is_number and 0 < cost < 1):
        raise ProblemError(
            f"A cheaper version's cost is its share of the model's, between 0 and 1, not {cost!r}."
        )
    share = None if cost is None else float(cost)
    if callable(form):
        return Version(form, {}, share, _name_of(form))
    if isinstance(form, Mapping) and form:
        values = checked_parameters(form)
        return Version(None, values, share, as_text(values))
    raise ProblemError(
        f"A cheaper version is a function or a dict of parameters, not {form!r}: {_EXAMPLE}."
    )


def _name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, partial):
        name = _name_of(function.func)
        return f"{name}({as_text(function.keywords)})" if function.keywords else name
    if (program := program_in(function)) is not None:
        return short_command(program)
    return getattr(function, "__name__", type(function).__name__)
