"""The scenarios of a sweep: from a grid, a list, or models by name."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from varred_core import limits
from varred_core.errors import UsageError
from varred_core.problems.parameters import as_text, checked_parameters
from varred_core.problems.problem import Problem, as_problem

_EXAMPLE = '{"doctors": [2, 3, 4]}, or [{"doctors": 2}, {"doctors": 3}]'


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    parameters: dict[str, Any]
    problem: Problem
    origin: object
    """What the user gave. Scenarios of one origin differ only in their parameters."""


def scenarios_of(given: object, varied: object) -> list[Scenario]:
    if isinstance(given, Mapping):
        if varied is not None:
            raise UsageError("Give models by name, or one model and its scenarios; not both.")
        _require_count(len(given))
        names = _distinct([str(name) for name in given])
        problems = map(as_problem, given.values())
        return [Scenario(name, {}, each, each) for name, each in zip(names, problems, strict=True)]
    settings = settings_of(varied)
    names = _distinct([as_text(each) or "as it is" for each in settings])
    first = as_problem(given, settings[0])
    # A bare function's first scenario may leave out what a later one sets, and the reverse.
    problems_of = (
        first.with_parameters(each)
        if each.keys() == settings[0].keys()
        else as_problem(given, each)
        for each in settings
    )
    return [Scenario(*each, given) for each in zip(names, settings, problems_of, strict=True)]


def one_of_each_model(scenarios: Sequence[Scenario]) -> list[Problem]:
    firsts: dict[int, Problem] = {}
    for scenario in scenarios:
        firsts.setdefault(id(scenario.origin), scenario.problem)
    return list(firsts.values())


def settings_of(varied: object) -> list[dict[str, Any]]:
    """Each scenario's parameters. A dict of lists gives every combination."""
    if hasattr(varied, "columns") and hasattr(varied, "to_dict"):
        varied = [*map(_filled_cells, varied.to_dict("records"))]
    if isinstance(varied, Mapping):
        axes = {name: _values(name, axis) for name, axis in checked_parameters(varied).items()}
        _require_count(math.prod(map(len, axes.values())) if axes else 0)
        return [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]
    if not _is_a_list(varied):
        raise UsageError(f"The scenarios are a dict of lists or a list of dicts: {_EXAMPLE}.")
    listed = _first_of(varied)
    _require_count(len(listed))
    if not all(isinstance(each, Mapping) for each in listed):
        raise UsageError(f"Each scenario of a list is a dict of parameters: {_EXAMPLE}.")
    return [{k: _plain(v) for k, v in checked_parameters(each).items()} for each in listed]


def _filled_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """A table's empty cell leaves its parameter as the model has it."""
    return {k: v for k, v in row.items() if not (isinstance(v, float) and math.isnan(v))}


def _values(name: str, axis: object) -> list[Any]:
    if not _is_a_list(axis):
        raise UsageError(f"The values of {name!r} must be a list, such as [{axis!r}].")
    if not (values := _first_of(axis)):
        raise UsageError(f"The grid is empty, because {name!r} has no values. Give it some.")
    return [*map(_plain, values)]


def _is_a_list(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)


def _first_of(given: Any) -> list[Any]:
    """One more than the limit at most, so that an endless iterator is refused too."""
    return list(itertools.islice(given, limits.SCENARIOS + 1))


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _require_count(count: int) -> None:
    if not count:
        raise UsageError(f"There are no scenarios. Give some, such as {_EXAMPLE}.")
    if count > limits.SCENARIOS:
        raise UsageError(
            f"There are more than {limits.SCENARIOS:,} scenarios, which is the limit. "
            "Sweep a coarser grid first, and then a finer one around its best."
        )


def _distinct(names: list[str]) -> list[str]:
    seen, distinct = Counter[str](), []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
