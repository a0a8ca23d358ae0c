"""The places where a model keeps things: its globals, closures, defaults, attributes and items."""

import dis
import functools
import itertools
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

from varred_core.problems.installed import is_installed

ATOMS = frozenset({bool, int, float, complex, str, bytes, type(None)})
_MOST_PLACES = 30_000  # some 30 ms of search
MOST_ITEMS = 2_000  # of one container: a longer one holds data
# Whatever these draw comes through `random` and `np.random`, so their code need not be searched.
_FOUNDATIONS = sys.stdlib_module_names - {"__main__"} | {"numpy", "scipy", "pandas", "varred_core"}
_OPAQUE = frozenset({"numpy", "pandas", "logging", "threading", "random"})  # nor their objects


class Place(NamedTuple):
    holder: Any
    """The dict, list, cell or object that holds the value; None if that cannot be changed."""
    key: Any
    value: Any


class Reach:
    """A search from the model outward, the user's own code first."""

    def __init__(
        self, root: Place, most: int = _MOST_PLACES, *, into_packages: bool = True
    ) -> None:
        self.places: list[Place] = []
        self.names: set[str] = set()  # all that the code on the way mentions
        self.meets_packages = False
        self.imports_later = False  # whether that code imports a module that is not loaded yet
        near, far, met = deque[Any](), deque[Any](), set[int]()
        found = [root]
        while len(self.places) < most:
            for place in found:
                self.places.append(place)
                if type(place.value) not in ATOMS and id(place.value) not in met:
                    met.add(id(place.value))
                    (far if _is_installed_code(place.value) else near).append(place.value)
            self.meets_packages |= bool(far)
            if not (near or (far and into_packages)):
                break
            found = []
            with suppress(Exception):  # an object that cannot be looked into is passed over
                found.extend(self._inside((near or far).popleft()))

    def _inside(self, thing: Any) -> Iterator[Place]:
        kind = type(thing)  # not `isinstance`, which would run the code of a lazy object
        if issubclass(kind, dict):
            items = list(itertools.islice(dict.items(thing), MOST_ITEMS))
            yield from (Place(thing, key, value) for key, value in items)
        elif issubclass(kind, list | tuple | deque | set | frozenset):
            holder = thing if issubclass(kind, list) else None
            items = list(enumerate(itertools.islice(thing, MOST_ITEMS)))
            yield from (Place(holder, key, value) for key, value in items)
        if kind is FunctionType:
            yield from self._inside_function(thing)
        elif issubclass(kind, type):
            if _package(thing.__module__) not in _FOUNDATIONS:
                yield from (Place(thing, key, value) for key, value in list(vars(thing).items()))
                yield Place(None, "bases", thing.__bases__)
        elif not issubclass(kind, ModuleType) and _package(kind.__module__) not in _OPAQUE:
            yield from _attributes(thing)

    def _inside_function(self, function: Any) -> Iterator[Place]:
        enclosed = list(_enclosed(function))
        yield from enclosed
        if function.__defaults__:
            yield Place(function, "__defaults__", function.__defaults__)
            parameters = function.__code__.co_varnames[: function.__code__.co_argcount]
            defaults = zip(reversed(parameters), reversed(function.__defaults__), strict=False)
            yield from (Place(None, name, default) for name, default in defaults)
        for attributes in filter(None, (function.__kwdefaults__, function.__dict__)):
            yield Place(None, "attributes", attributes)
        if _package(function.__globals__.get("__name__")) in _FOUNDATIONS:
            return
        codes = list(_with_nested(function.__code__))
        names = dict.fromkeys(name for code in codes for name in code.co_names)
        self.names.update(names)
        if not (self.imports_later or self.meets_packages):
            self.imports_later = any(name not in sys.modules for name in _imports(codes))
        imported = [sys.modules[name] for name in names if name in sys.modules]
        yield from (Place(None, "imported", module) for module in imported)
        spaces = [function.__globals__, *(vars(module) for module in imported if _is_open(module))]
        spaces += [vars(place.value) for place in enclosed if _is_open(place.value)]
        for space in spaces:  # grows as modules turn up
            for name in filter(space.__contains__, names):
                yield Place(space, name, value := space[name])
                if _is_open(value) and not any(vars(value) is known for known in spaces):
                    spaces.append(vars(value))


def package_globals(kinds: frozenset[type]) -> Iterator[Place]:
    """The globals of these types in every installed package that is loaded."""
    for module in list(sys.modules.values()):
        if _is_open(module) and is_installed(str(vars(module).get("__file__"))):
            space = vars(module)
            yield from (
                Place(space, *item) for item in list(space.items()) if type(item[1]) in kinds
            )


def _attributes(thing: Any) -> Iterator[Place]:
    kind = type(thing)
    yield Place(None, "class", kind)
    for name in _PARTS.get(kind, ()):
        yield Place(None, name, getattr(thing, name))
    if kind.__dictoffset__:
        yield Place(None, "attributes", object.__getattribute__(thing, "__dict__"))
    for parent in kind.__mro__ if hasattr(kind, "__slots__") else ():
        for name, member in vars(parent).items() if "__slots__" in vars(parent) else ():
            try:
                if type(member) is MemberDescriptorType:
                    yield Place(thing, name, member.__get__(thing))
            except AttributeError:  # not assigned yet
                continue


_PARTS: dict[type, tuple[str, ...]] = {
    MethodType: ("__self__", "__func__"),
    type(len): ("__self__",),
    functools.partial: ("func", "args", "keywords"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
}


def _enclosed(function: Any) -> Iterator[Place]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield Place(cell, name, cell.cell_contents)
        except ValueError:  # not assigned yet
            continue


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


def _imports(codes: list[CodeType]) -> Iterator[str]:
    for code in codes:
        if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:  # most code has none, and `dis` is slow
            steps = dis.get_instructions(code)
            yield from (step.argval for step in steps if step.opname == "IMPORT_NAME")


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def _is_open(thing: Any) -> bool:
    """Whether it is a module that is worth searching."""
    # A subclass may be a lazy module, which a look would load.
    return type(thing) is ModuleType and _package(vars(thing).get("__name__")) not in _FOUNDATIONS


def is_users_code(function: FunctionType) -> bool:
    is_foundation = _package(function.__globals__.get("__name__")) in _FOUNDATIONS
    return not (is_foundation or _is_installed_code(function))


def _is_installed_code(thing: Any) -> bool:
    if type(thing) is FunctionType:
        space = thing.__globals__
    elif issubclass(type(thing), type):
        space = getattr(sys.modules.get(str(thing.__module__)), "__dict__", {})
    else:
        space = vars(thing) if type(thing) is ModuleType else {}
    file = str(space.get("__file__"))
    return is_installed(file) and _package(space.get("__name__")) not in _FOUNDATIONS
