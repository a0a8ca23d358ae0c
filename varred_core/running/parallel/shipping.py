"""Carry a job to a worker that may have none of the user's files."""

import pickle
import site
import sys
import sysconfig
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import metadata
from types import ModuleType
from typing import Any

import cloudpickle

from varred_core.errors import ProblemError


@dataclass(frozen=True)
class Parcel:
    payload: bytes
    search_path: tuple[str, ...]

    @classmethod
    def of(cls, job: object) -> "Parcel":
        try:
            payload = _with_local_code(job)
        except Exception:  # a local module may hold something that only importing can make
            try:
                payload = cloudpickle.dumps(job)
            except Exception as error:
                raise ProblemError(
                    f"The problem cannot be sent to workers: {error}. "
                    "Create that object inside the model, or run with one worker."
                ) from None
        return cls(payload, tuple(sys.path))

    def open(self) -> Any:
        sys.path.extend(path for path in self.search_path if path not in sys.path)
        return _unpickled(self.payload)


@lru_cache(maxsize=4)
def _unpickled(payload: bytes) -> Any:
    return pickle.loads(payload)


def _with_local_code(job: object) -> bytes:
    """Pickle by value whatever comes from a module that is not installed."""
    already = cloudpickle.list_registry_pickle_by_value()
    local = [sys.modules[name] for name in _local_names(tuple(sys.modules)) if name not in already]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=1)
def _local_names(loaded: tuple[str, ...]) -> list[str]:
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return [
        name
        for name in loaded
        if type(module := sys.modules.get(name)) is ModuleType
        and module.__name__ == name
        and name.partition(".")[0] not in _own_packages()
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not file.startswith(installed)
    ]


@cache
def _own_packages() -> set[str]:
    """Every worker has these, even if they are installed as editable."""
    plugins = metadata.entry_points(group="varred")
    return {"varred_core"} | {p.module for p in plugins if p.dist and p.dist.name == "varred"}
