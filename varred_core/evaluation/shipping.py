"""Carry a job to a worker that may have none of the user's files."""

import ast
import functools
import gc
import importlib
import io
import itertools
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import cloudpickle

from varred_core.errors import ProblemError
from varred_core.problems.neighbours import local_modules

_CACHED_FUNCTION = type(functools.cache(len))
_UNPICKLING = threading.Lock()  # doing so resets a class that another thread may be running
_INTERPRETER = uuid.uuid4().hex  # with the process id, it tells the caller's process from a worker


@dataclass(frozen=True)
class Surroundings:
    """What the caller's process looks like during one run. Workers outlive runs."""

    search_path: tuple[str, ...]
    folder: str | None = None
    """The working directory, like the environment, goes only to processes that varred started."""
    environment: Mapping[str, str] = field(default_factory=dict)
    process: tuple[str, int] = field(default_factory=lambda: (_INTERPRETER, os.getpid()))
    run: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Parcel:
    payload: bytes
    surroundings: Surroundings

    @classmethod
    def of(cls, job: object, surroundings: Surroundings) -> "Parcel":
        local = _local_sources(tuple(sys.modules))
        try:
            payload = _pickled(job, by_value=local)
        except ProblemError:  # a local module may hold something that only importing can make
            unimportable = [name for name in local if sys.modules[name].__spec__ is None]
            payload = _pickled(job, by_value=unimportable)
        return cls(payload, surroundings)

    def open(self) -> Any:
        try:
            if self.surroundings.process != (_INTERPRETER, os.getpid()):
                _WORKER.adopt(self.surroundings)
            with _UNPICKLING:
                return _unpickled(self.payload, self.surroundings.run)
        except Exception as error:
            raise ProblemError(
                f"A worker could not load the problem: {type(error).__name__}: {error}. "
                "Install the same packages on the workers, or run with one worker."
            ) from None


class _Worker:
    """This process, as it serves one run after another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run: str | None = None
        self._own_path: list[str] = []
        self._own_modules: set[str] = set()

    def adopt(self, surroundings: Surroundings) -> None:
        with self._lock:
            if self._run == surroundings.run:
                return
            if self._run is None:
                self._own_path, self._own_modules = list(sys.path), set(sys.modules)
            self._forget_local_modules()
            paths = list(surroundings.search_path)
            if surroundings.folder is None:
                paths = list(dict.fromkeys(self._own_path + paths))
            else:
                os.chdir(surroundings.folder)
                for name in os.environ.keys() - surroundings.environment.keys():
                    del os.environ[name]
                os.environ.update(surroundings.environment)
            sys.path[:], self._run = paths, surroundings.run

    def _forget_local_modules(self) -> None:
        """The next run may mean another `model`, or an edited one. Compiled code cannot reload."""
        local = local_modules()
        compiled = {
            name.partition(".")[0] for name, file in local.items() if file.endswith((".so", ".pyd"))
        }
        for name in local.keys() - self._own_modules:
            if name.partition(".")[0] not in compiled:
                del sys.modules[name]
        importlib.invalidate_caches()


_WORKER = _Worker()


@functools.lru_cache(maxsize=4)
def _unpickled(payload: bytes, run: str) -> Any:
    return pickle.loads(payload)


@functools.lru_cache(maxsize=1)
def _local_sources(loaded: tuple[str, ...]) -> list[str]:
    return [
        name
        for name, file in local_modules().items()
        if file.endswith(".py") and sys.modules[name].__name__ == name
    ]


def _pickled(job: object, by_value: Iterable[str]) -> bytes:
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in by_value if name not in already]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    pickler = _Pickler(buffer := io.BytesIO())
    try:
        pickler.dump(job)
    except Exception as error:
        raise ProblemError(
            f"The problem cannot be sent to workers, because of {_name_of(pickler.latest)}: "
            f"{error}. Create that object inside the model, or run with one worker."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds what cloudpickle cannot send by value: caches, counters, and circular modules."""

    latest: object = None

    def reducer_override(self, obj: Any) -> Any:
        self.latest = obj
        if type(obj) is _CACHED_FUNCTION and not _workers_can_import(obj.__module__):
            options = obj.cache_parameters()
            state = {key: value for key, value in vars(obj).items() if key != "cache_parameters"}
            return _cached, (obj.__wrapped__, options), state
        if type(obj) is itertools.count:  # from Python 3.14 on, only its repr tells where it is
            return itertools.count, ast.literal_eval(f"{repr(obj).removeprefix('count')[:-1]},)")
        if type(obj) is functools.cached_property:
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        if type(obj) is ModuleType and not _workers_can_import(obj.__name__):
            state = {key: value for key, value in vars(obj).items() if key not in _IMPORT_STATE}
            return ModuleType, (obj.__name__,), state
        return super().reducer_override(obj)


_IMPORT_STATE = "__builtins__", "__loader__", "__spec__", "__path__"


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _workers_can_import(module: str) -> bool:
    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    parts = module.split(".")
    packages = (".".join(parts[: depth + 1]) for depth in range(len(parts)))
    return module in sys.modules and by_value.isdisjoint(packages)


def _name_of(culprit: object) -> str:
    """The variable or attribute that holds an object, and its type."""
    holders = (holder for holder in gc.get_referrers(culprit) if isinstance(holder, dict))
    names = (name for holder in holders for name, held in holder.items() if held is culprit)
    name = next((name for name in names if isinstance(name, str) and name != "latest"), None)
    return f"a {type(culprit).__name__}" + (f" named {name!r}" if name else "")
