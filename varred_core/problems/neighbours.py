"""The user's own modules, and how two problem files keep theirs apart.

Python holds one module for each name. Two files may each have a `model` beside them, or set
different values in the same one, and may import it only when their model runs.
"""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib import metadata
from types import ModuleType
from typing import Any

from varred_core.problems.installed import is_installed, is_within

_ONE_AT_A_TIME = threading.RLock()


def local_modules() -> dict[str, str]:
    """The loaded modules that are not installed: by name, the file or folder of each."""
    return {
        name: place
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and (place := _place(module))
        and not is_installed(place)
        and name.partition(".")[0] not in _own_packages()
    }


class Neighbours:
    """The folders and modules of one problem file, which Python sees only inside `with`."""

    def __init__(self, folders: Sequence[str], identity: str | None = None) -> None:
        self._folders, self._identity = list(folders), identity or uuid.uuid4().hex
        self._modules: dict[str, ModuleType] = {}
        self._outer_path: list[str] = []
        self._outer_modules: dict[str, ModuleType] = {}
        self._foreign = set(sys.modules)
        self._loaded = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (tuple(self._folders), self._identity)

    def __enter__(self) -> None:
        self._outer_path, sys.path = sys.path, self._folders + sys.path
        self._outer_modules = {n: sys.modules[n] for n in self._modules if n in sys.modules}
        sys.modules.update(self._modules)
        self._loaded = len(sys.modules)

    def __exit__(self, *failure: object) -> None:
        if len(sys.path) != len(self._folders) + len(self._outer_path):
            added = (entry for entry in sys.path if entry not in self._outer_path)
            self._folders = list(dict.fromkeys(map(os.path.abspath, [*added, *self._folders])))
        sys.path = self._outer_path
        if len(sys.modules) != self._loaded:
            self._adopt_new_modules()
        for name in self._modules:
            sys.modules.pop(name, None)
        sys.modules.update(self._outer_modules)

    def _adopt_new_modules(self) -> None:
        for name, place in local_modules().items():
            if (
                name not in self._foreign
                and _is_importable(name)
                and any(is_within(place, folder) for folder in self._folders)
            ):
                self._modules[name] = sys.modules[name]


class Among:
    """A function of a problem file, called among that file's neighbours."""

    def __init__(self, neighbours: Neighbours, function: Callable[..., Any]) -> None:
        self._neighbours, self.__wrapped__ = neighbours, function

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        with _ONE_AT_A_TIME, self._neighbours:
            return self.__wrapped__(*arguments, **keywords)


@lru_cache(maxsize=4)
def _restored(folders: tuple[str, ...], identity: str) -> Neighbours:
    """A worker keeps what it has imported for a file from one job to the next."""
    return Neighbours(folders, identity)


def _is_importable(name: str) -> bool:
    """Problem files are not, and their modules' names are never shared."""
    return sys.modules[name].__spec__ is not None


def _place(module: ModuleType) -> str:
    attributes = vars(module)
    if isinstance(file := attributes.get("__file__"), str):
        return file
    # A package with no __init__.py. Listing its `__path__` would search sys.path again.
    return str(next(iter(getattr(attributes.get("__path__"), "_path", ())), ""))


@cache
def _own_packages() -> set[str]:
    """Every worker has these, even if they are installed as editable."""
    plugins = metadata.entry_points(group="varred")
    return {"varred_core"} | {p.module for p in plugins if p.dist and p.dist.name == "varred"}
