"""A problem in a few words that change when it does, to tell whether stored work is its own."""

import dis
import hashlib
import inspect
import io
import json
import tokenize
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from varred_core.problems.failure_policy import STOP
from varred_core.problems.installed import is_installed
from varred_core.problems.problem import Problem
from varred_core.problems.programs.program import program_in

_LAYOUT = tokenize.COMMENT, tokenize.NL, tokenize.INDENT, tokenize.DEDENT


def fingerprint(problem: Problem) -> dict[str, str]:
    """By what a user would call each part. Stored files hold these, so they must not change."""
    declared = [(known.names, known.mean, _law(known.distribution)) for known in problem.auxiliary]
    parts: dict[str, list[Any]] = {
        "model": [sorted(_code(problem.model)), problem.vary_seeds],
        "set of inputs": [
            [(name, _law(law)) for name, law in (problem.inputs or {}).items()],
            sorted((problem.correlation or {}).items()),
        ],
        "target": [repr(problem.target), problem.above, problem.below],
        "set of declarations": [
            declared,
            problem.monotone,
            sorted(_code(callbacks_of(problem))),
            len(problem.hints),
        ],
    }
    if problem.on_failure != STOP:
        parts["target"].append(problem.on_failure)
    if program := program_in(problem.model):
        parts["model"].append([program.words, program.templates, sorted(_code(program.read))])
    if problem.parameters:
        parts["model"].append(sorted(problem.parameters.items()))
        parts["model"].append(sorted(_code(list(problem.parameters.values()))))
    if problem.size:
        parts["model"].append(problem.size)
    for version in problem.cheaper:
        parts["model"].append([fingerprint(problem.as_version(version))["model"], version.cost])
    return {
        name: hashlib.sha256(json.dumps(part, default=_plain).encode()).hexdigest()
        for name, part in parts.items()
    }


def callbacks_of(problem: Problem) -> list[object]:
    declared = [
        f
        for known in problem.auxiliary
        for f in (known.sample_given, known.conditional_mean, known.sample)
    ]
    return [*declared, *(version.model for version in problem.cheaper if version.model)]


def _law(law: Any) -> Any:
    if isinstance(law, list | tuple):
        return [_law(part) for part in law]
    if hasattr(law, "dist"):
        return law.dist.name, law.args, sorted(law.kwds.items())
    return law


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    text = repr(value)
    return type(value).__name__ if " at 0x" in text else text


def _code(start: object) -> Iterator[str]:
    """The user's own code that something reaches, less its layout, and the numbers it names."""
    for part, named in reached_from(start, set()):
        if not isinstance(part, partial):
            yield _source(part)
        yield from _parameters(named)


def reached_from(part: Any, seen: set[int]) -> Iterator[tuple[Any, Mapping[Any, object]]]:
    """The user's functions, classes, modules and partials, each with the values that it names."""
    if id(part) in seen:
        return
    seen.add(id(part))
    if isinstance(part, list):
        reached = [element for element in part if callable(element)]
    elif isinstance(part, partial):
        yield part, {**dict(enumerate(part.args)), **part.keywords}
        reached = [part.func]
    elif inspect.ismethod(part):
        reached = [part.__func__, type(part.__self__)]
    elif inspect.isfunction(part) or inspect.isclass(part) or inspect.ismodule(part):
        if not _is_users(part):
            return
        named = _named_by(part)
        yield part, named
        reached = list(named.values())
    else:
        reached = [getattr(part, "__wrapped__", type(part))] if callable(part) else []
    for other in reached:
        yield from reached_from(other, seen)


def _named_by(part: Any) -> dict[str, object]:
    """What a class or a module holds, or what a function reads from outside and never assigns."""
    if not inspect.isfunction(part):
        return {
            name: value for name, value in vars(part).items() if callable(value) or name.isupper()
        }
    codes, named = [part.__code__], {"defaults": part.__defaults__}
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        named |= {name: part.__globals__.get(name) for name in code.co_names}
    for name, cell in zip(part.__code__.co_freevars, part.__closure__ or (), strict=True):
        with suppress(ValueError):  # not filled yet
            named[name] = cell.cell_contents
    steps = (step for code in codes for step in dis.get_instructions(code))
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return {name: value for name, value in named.items() if name not in assigned}


def _parameters(named: Mapping[Any, object]) -> Iterator[str]:
    """Those that are numbers, or arrays or tuples of numbers. A list or a dict may be a log."""
    for name, value in named.items():
        for part in value if isinstance(value, tuple) else [value]:
            if (
                isinstance(part, int | float | np.generic | np.ndarray)
                and np.asarray(part).dtype != object
            ):
                yield f"{name}={hashlib.sha256(np.asarray(part).tobytes()).hexdigest()}"


def _is_users(part: Any) -> bool:
    if (getattr(part, "__module__", None) or part.__name__).startswith("varred_"):
        return False  # however it was installed
    try:
        return not is_installed(inspect.getfile(part))
    except (TypeError, OSError):
        return False


def _source(part: Any) -> str:
    """A lambda's source is its whole line, which may hold the call's own arguments."""
    if getattr(part, "__name__", "") != "<lambda>":
        with suppress(OSError, TypeError, SyntaxError, tokenize.TokenError):
            tokens = tokenize.generate_tokens(io.StringIO(inspect.getsource(part)).readline)
            return "".join(token.string.strip() for token in tokens if token.type not in _LAYOUT)
    code = getattr(part, "__code__", None)
    return (
        repr((code.co_names, [c for c in code.co_consts if isinstance(c, int | float)]))
        if code
        else ""
    )
