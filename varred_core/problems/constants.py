"""What a fingerprint leaves out: the numbers in a model's dicts and lists, and its lambdas' code.

Each has a digest under its own name, and only names that two calls share are compared. So a log
or a cache may grow.
"""

import dataclasses
import dis
import hashlib
import inspect
import itertools
import sys
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np

from varred_core.problems.fingerprint import callbacks_of, reached_from
from varred_core.problems.problem import Problem

_MOST_ITEMS, _DEEPEST = 256, 3
_SIZE = " (size)"


class Constants:
    def __init__(self, problems: Sequence[Problem]) -> None:
        functions = [f for problem in problems for f in (problem.model, *callbacks_of(problem))]
        self._reached = list(reached_from(functions, set()))
        codes = [part.__code__ for part, _ in self._reached if inspect.isfunction(part)]
        self._words = {word for code in codes for word in _words_in(code)}
        self.at_first = self._digests()
        self._steady = dict(self.at_first)

    def keep_only(self, names: Container[str]) -> None:
        """Leave out those that an earlier call found to change."""
        self._steady = {
            name: digest
            for name, digest in self._steady.items()
            if name in names or name.endswith(_SIZE)
        }

    def steady(self) -> dict[str, str]:
        """The digests of those that the run has not changed, in containers of unchanged size."""
        now = self._digests()
        changed = {name for name, digest in self._steady.items() if now.get(name) != digest}
        resized = [name.removesuffix(_SIZE) for name in changed if name.endswith(_SIZE)]
        within = tuple(f"{name}[" for name in resized)
        self._steady = {
            name: digest
            for name, digest in self._steady.items()
            if name not in changed and not name.startswith(within)
        }
        return {name: digest for name, digest in self._steady.items() if not name.endswith(_SIZE)}

    def _digests(self) -> dict[str, str]:
        found: dict[str, Any] = defaultdict(hashlib.sha256)
        for part, named in self._reached:
            own = {"a lambda": part} if getattr(part, "__name__", "") == "<lambda>" else {}
            keywords = getattr(part, "__kwdefaults__", None) or {}
            for name, value in {**own, **named, **keywords}.items():
                for path, content in self._leaves(str(name), value, _DEEPEST):
                    found[path].update(content)
        return {name: digest.hexdigest()[:16] for name, digest in found.items()}

    def _leaves(self, name: str, value: Any, depth: int) -> Iterator[tuple[str, bytes]]:
        if isinstance(value, int | float):
            yield name, repr(value).encode()
        elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            yield name, value.tobytes()
        elif inspect.isfunction(value) and value.__name__ == "<lambda>":
            # Its source is a whole line of other things, and its bytecode is of one Python.
            yield f"{name} ({sys.implementation.cache_tag})", _steps(value.__code__).encode()
        elif depth and (items := _items(value)) is not None:
            yield name + _SIZE, str(len(items)).encode()
            # Settings that the code never names, beside some that it does, are the caller's own.
            first = list(itertools.islice(items, _MOST_ITEMS))
            for key in [key for key in first if key in self._words] or first:
                if isinstance(key, str | int | float | tuple):
                    yield from self._leaves(f"{name}[{key!r}]", items[key], depth - 1)


def _items(value: object) -> Mapping[Any, object] | None:
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    if is_record or isinstance(value, SimpleNamespace):
        return getattr(value, "__dict__", None)
    return value if isinstance(value, dict) else None


def _words_in(constant: object) -> Iterator[str]:
    if isinstance(constant, CodeType):
        constant = constant.co_names + constant.co_consts
    if isinstance(constant, tuple):
        yield from itertools.chain.from_iterable(map(_words_in, constant))
    elif isinstance(constant, str):
        yield constant


def _steps(constant: object) -> str:
    """Code's instructions, wherever in a file it stands; or one of their arguments."""
    if isinstance(constant, CodeType):
        steps = dis.get_instructions(constant)
        return repr([(step.opname, _steps(step.argval)) for step in steps if step.opname != "NOP"])
    return repr(sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant)
