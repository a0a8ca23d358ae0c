"""Find techniques through pluggy, and choose among them by name and options."""

import dataclasses
import os
import sys
import typing
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import pluggy

from varred_core.errors import UsageError, suggest
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique

PLAIN = "plain"
ROLES = {Reformulation: "reformulation", Design: "design", Adjustment: "adjustment"}
_PROJECT = "varred"

hookimpl = pluggy.HookimplMarker(_PROJECT)


class _Hooks:
    @pluggy.HookspecMarker(_PROJECT)
    def varred_techniques(self) -> Iterable[Technique]:
        """Return the techniques that the plugin offers, with their default options."""
        return ()


@dataclass(frozen=True)
class Failure:
    plugin: str
    origin: str
    reason: str


class Registry:
    """The installed techniques, and any passed in. A broken plugin is noted and left out."""

    def __init__(self, extra: Iterable[object] = ()) -> None:
        self.techniques: dict[str, Technique] = {}
        self.origins: dict[str, str] = {}
        self.failures: list[Failure] = []
        for entry, origin in _entry_points():
            try:
                for technique in _offered(entry.load()):
                    self._add(technique, origin)
            except (Exception, SystemExit) as error:
                self.failures.append(
                    Failure(entry.name, origin, f"{type(error).__name__}: {error}")
                )
        for given in extra:
            self._add(given, "passed in")

    def in_role(self, role: type) -> list[Technique]:
        playing = [
            technique for technique in self.techniques.values() if isinstance(technique, role)
        ]
        return sorted(playing, key=lambda technique: (technique.order, technique.name))

    def keep_only(self, names: Iterable[str]) -> None:
        self.techniques = {name: self.techniques[name] for name in names}

    def configured(self, specification: str) -> Technique:
        """The technique that "name:option=value:..." means."""
        name, *settings = (part.strip() for part in specification.split(":"))
        if name not in self.techniques:
            for failure in self.failures:
                if failure.plugin == name:
                    raise UsageError(f"The plugin {name!r} failed to load: {failure.reason}")
            raise UsageError(
                f"There is no technique {name!r}. {suggest(name, [PLAIN, *self.techniques])}"
            )
        return _with_options(self.techniques[name], settings)

    def _add(self, given: object, origin: str) -> None:
        technique = as_technique(given)
        name = technique.name
        if name == PLAIN or name in self.techniques:
            if origin == "passed in" and type(self.techniques.get(name)) is type(technique):
                self.techniques[name] = technique
                return
            owner = self.origins.get(name, _PROJECT)
            self.failures.append(Failure(name, origin, f"the name {name!r} is taken by {owner}"))
            return
        self.techniques[name], self.origins[name] = technique, origin


def as_technique(given: object) -> Technique:
    roles = tuple(ROLES)
    technique = given() if isinstance(given, type) and issubclass(given, roles) else given
    if not isinstance(technique, roles):
        raise UsageError(f"{given!r} is not a Reformulation, a Design or an Adjustment.")
    name = getattr(technique, "name", None)
    if not isinstance(name, str) or not name or set(name) & set(":,= "):
        raise UsageError(
            f"{type(technique).__name__} needs a `name` with no space, colon or comma."
        )
    return technique


def role_of(technique: Technique) -> str:
    return next(name for role, name in ROLES.items() if isinstance(technique, role))


def options_of(technique: Technique) -> dict[str, Any]:
    fields: Iterable[Any] = (
        dataclasses.fields(technique) if dataclasses.is_dataclass(technique) else ()
    )
    return {field.name: getattr(technique, field.name) for field in fields if field.name != "name"}


def _entry_points() -> list[tuple[metadata.EntryPoint, str]]:
    return _scan(tuple((path, _modified(path)) for path in sys.path))


def _modified(path: str) -> int:
    try:
        return os.stat(path or ".").st_mtime_ns
    except OSError:
        return 0


@cache
def _scan(search_path: tuple[tuple[str, int], ...]) -> list[tuple[metadata.EntryPoint, str]]:
    """Reading every package's metadata takes longer than many runs, so it waits for a change."""
    entries = list(metadata.entry_points(group=_PROJECT))
    packages = {id(entry.dist): entry.dist for entry in entries}
    origins = {
        key: f"{dist.name} {dist.version}" if dist else "unknown" for key, dist in packages.items()
    }
    found = [(entry, origins[id(entry.dist)]) for entry in entries]
    # When two packages want a name, the one that was there first keeps it: varred's own.
    return sorted(found, key=lambda pair: (pair[1].split()[0] != _PROJECT, pair[1], pair[0].name))


@cache
def _offered(plugin: object) -> list[object]:
    """Each plugin has a manager of its own, so that a broken one cannot silence the rest."""
    manager = pluggy.PluginManager(_PROJECT)
    manager.add_hookspecs(_Hooks)
    manager.register(plugin)
    manager.check_pending()
    offers = manager.hook.varred_techniques()
    if not offers:
        raise TypeError("it offers nothing; return techniques from @hookimpl varred_techniques()")
    return [technique for offer in offers for technique in offer]


def _with_options(technique: Technique, settings: Sequence[str]) -> Technique:
    if not settings:
        return technique
    known, hints = options_of(technique), typing.get_type_hints(type(technique))
    changes = {}
    for setting in settings:
        option, _, text = (part.strip() for part in setting.partition("="))
        if option not in known:
            raise UsageError(f"{technique.name} has no option {option!r}. {suggest(option, known)}")
        changes[option] = _parse(text, hints[option], f"{technique.name}:{option}")
    try:
        return dataclasses.replace(technique, **changes)  # type: ignore[type-var]
    except ValueError as error:
        raise UsageError(f"{technique.name}: {error}") from None


def _parse(text: str, hint: Any, role: str) -> Any:
    arguments = typing.get_args(hint)
    if type(None) in arguments:
        return _parse(text, arguments[0], role)
    if typing.get_origin(hint) is tuple:
        return tuple(_parse(part, arguments[0], role) for part in text.split("/"))
    choices = {"true": True, "false": False} if hint is bool else {str(x): x for x in arguments}
    if choices:
        if text not in choices:
            raise UsageError(f"{role} cannot be {text!r}. {suggest(text, choices)}")
        return choices[text]
    try:
        return hint(text)
    except ValueError:
        kind = "a whole number" if hint is int else "a number"
        raise UsageError(f"{role} must be {kind}, not {text!r}.") from None
