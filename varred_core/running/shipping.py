"""Carry a job to a worker that may have none of the user's files."""

import pickle
import site
import sys
import sysconfig
from dataclasses import dataclass
from functools import lru_cache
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
    local = [each for each in _local_modules() if each.__name__ not in already]
    for module in local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(job))
    finally:
        for module in local:
            cloudpickle.unregister_pickle_by_value(module)


def _local_modules() -> list[ModuleType]:
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and module.__name__ == name
        and not name.startswith("varred_core")
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not file.startswith(installed)
    ]
