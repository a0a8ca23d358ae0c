"""Load FILE[:NAME] as `python FILE` would, except that its `__main__` block does not run."""

import copy
import itertools
import sys
import types
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from varred_core.errors import ProblemError, VarredError, suggest
from varred_core.problems.neighbours import Among, Neighbours
from varred_core.problems.problem import Auxiliary, Problem, as_problem
from varred_core.problems.user_code import user_traceback

_CALLBACKS = "sample_given", "conditional_mean", "sample"
_serial_numbers = itertools.count()
_resident = ExitStack()  # a file that is loaded alone keeps its neighbours until the next load


def load_problems(
    *specifications: str, parameters: Mapping[str, Any] | None = None
) -> list[Problem]:
    """The problem that each FILE[:NAME] means. A file that is named twice runs once."""
    _resident.close()
    wanted = [_split(specification) for specification in specifications]
    files = {path: Neighbours([str(path.parent)]) for path, _ in wanted}
    if len(files) == 1:
        path = wanted[0][0]
        _resident.enter_context(files[path])
        namespace = _execute(path)
        return [as_problem(_find(namespace, name, path), parameters) for _, name in wanted]
    problems = []
    for path, name in wanted:
        with files[path]:
            problem = as_problem(_find(_execute(path), name, path), parameters)
        problems.append(_kept_apart(problem, files[path]))
    return problems


def load_unset(specification: str) -> Problem | Callable[..., Any]:
    """The problem, or the bare function, which may not be one until its parameters are set."""
    _resident.close()
    path, name = _split(specification)
    _resident.enter_context(Neighbours([str(path.parent)]))
    found = _find(_execute(path), name, path)
    return found if callable(found) else as_problem(found)


def _split(specification: str) -> tuple[Path, str | None]:
    file, _, name = specification.rpartition(":")
    named = file and name.isidentifier() and not Path(specification).is_file()
    path = Path(file if named else specification)
    if path.is_dir():
        raise ProblemError(f"{path} is a folder. Name the Python file that defines the problem.")
    if not path.exists():
        nearby = [file.name for file in path.parent.glob("*.py")]
        hint = (
            suggest(path.name, nearby) if nearby else "`varred example` lists some to start from."
        )
        raise ProblemError(f"There is no file {path}. {hint}")
    return path.resolve(), name if named else None


def _kept_apart(problem: Problem, neighbours: Neighbours) -> Problem:
    def among(auxiliary: Auxiliary) -> Auxiliary:
        callbacks = {k: v for k in _CALLBACKS if (v := getattr(auxiliary, k)) is not None}
        return replace(auxiliary, **{k: Among(neighbours, v) for k, v in callbacks.items()})  # type: ignore[arg-type]

    apart = copy.copy(problem)
    apart.model = Among(neighbours, problem.model)
    apart.auxiliary = tuple(map(among, problem.auxiliary))
    return apart


def _execute(path: Path) -> dict[str, object]:
    module = types.ModuleType(f"_varred_problem_{next(_serial_numbers)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    arguments, sys.argv = sys.argv, [str(path)]
    try:
        source = path.read_bytes()
        if source.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise ProblemError("it is saved as UTF-16, which Python cannot read. Save it as UTF-8.")
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except VarredError as error:
        raise ProblemError(f"{path.name}: {error}") from None
    except (Exception, SystemExit) as error:
        raise ProblemError(f"{path.name} could not be loaded:\n{user_traceback(error)}") from None
    finally:
        sys.argv = arguments
    return vars(module)


def _find(namespace: dict[str, object], name: str | None, path: Path) -> object:
    problems = {key: value for key, value in namespace.items() if isinstance(value, Problem)}
    if name is not None:
        if name not in namespace:
            usable = [
                key for key, value in namespace.items() if isinstance(value, types.FunctionType)
            ]
            raise ProblemError(
                f"{path.name} has no {name!r}. {suggest(name, [*problems, *usable])}"
            )
        return namespace[name]
    for conventional in ("problem", "simulate"):
        if conventional in namespace:
            return namespace[conventional]
    if len(set(problems.values())) == 1:
        return next(iter(problems.values()))
    if problems:
        raise ProblemError(
            f"{path.name} defines several problems: {', '.join(problems)}. "
            f"Choose one, as in {path.name}:{next(iter(problems))}."
        )
    raise ProblemError(
        f"{path.name} defines no problem. Add `problem = Problem(...)` or `def simulate(rng)`; "
        "`varred example bridge` prints a file to start from."
    )
