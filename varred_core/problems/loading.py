"""Load FILE[:NAME] as `python FILE` would, except that its `__main__` block does not run."""

import itertools
import sys
import types
from pathlib import Path

from varred_core.errors import ProblemError, VarredError, suggest
from varred_core.problems.problem import Problem, as_problem
from varred_core.problems.user_code import user_traceback

_serial_numbers = itertools.count()


def load_problems(*specifications: str) -> list[Problem]:
    """The problem that each FILE[:NAME] means. A file named twice runs once."""
    modules: dict[Path, types.ModuleType] = {}
    problems = []
    for specification in specifications:
        path, name = _split(specification)
        if path not in modules:
            _forget_siblings({known.parent for known in modules} - {path.parent})
            modules[path] = _execute(path)
        problems.append(_find(vars(modules[path]), name, path))
    return problems


def _split(specification: str) -> tuple[Path, str | None]:
    file, _, name = specification.rpartition(":")
    named = file and name.isidentifier() and not Path(specification).is_file()
    path = Path(file if named else specification)
    if path.is_dir():
        raise ProblemError(f"{path} is a folder. Name the Python file that defines the problem.")
    if not path.exists():
        nearby = [each.name for each in path.parent.glob("*.py")]
        hint = (
            suggest(path.name, nearby) if nearby else "`varred example` lists some to start from."
        )
        raise ProblemError(f"There is no file {path}. {hint}")
    return path.resolve(), name if named else None


def _forget_siblings(folders: set[Path]) -> None:
    """Two problems in different folders may each have their own `model.py`."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None)
        if file and Path(file).parent in folders and Path(file).stem == name:
            del sys.modules[name]


def _execute(path: Path) -> types.ModuleType:
    module = types.ModuleType(f"_varred_problem_{next(_serial_numbers)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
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
    return module


def _find(namespace: dict[str, object], name: str | None, path: Path) -> Problem:
    problems = {key: value for key, value in namespace.items() if isinstance(value, Problem)}
    if name is not None:
        if name not in namespace:
            usable = [
                key for key, value in namespace.items() if isinstance(value, types.FunctionType)
            ]
            raise ProblemError(
                f"{path.name} has no {name!r}. {suggest(name, [*problems, *usable])}"
            )
        return as_problem(namespace[name])
    for conventional in ("problem", "simulate"):
        if conventional in namespace:
            return as_problem(namespace[conventional])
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
