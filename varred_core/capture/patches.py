"""Put replacements in their places while any block runs, and take them out after the last."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import CellType
from typing import Any, NamedTuple

from varred_core.capture.reach import Place

ABSENT = object()
"""The value of an attribute that a class only inherits."""


class Patch(NamedTuple):
    place: Place
    replacement: Any


_lock = threading.RLock()
_applied: list[Patch] = []
_users = 0


@contextmanager
def applied(patches: Iterable[Patch]) -> Iterator[None]:
    global _users
    try:
        with _lock:
            _users += 1
            apply(patches)
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _take_out()


@contextmanager
def lifted() -> Iterator[None]:
    taken = _take_out()
    try:
        yield
    finally:
        apply(taken)


def _take_out() -> list[Patch]:
    with _lock:
        taken, _applied[:] = list(_applied), []
        for (holder, key, original), replacement in reversed(taken):
            if _read(holder, key) is replacement:
                _write(holder, key, original)
        return taken


def apply(patches: Iterable[Patch]) -> None:
    """Add to the patches that are in. A place that has since got another value is left alone."""
    with _lock:
        for patch in patches if _users else ():
            (holder, key, original), replacement = patch
            if _read(holder, key) is original:
                _applied.append(patch)
                _write(holder, key, replacement)


def apply_for_good(patches: Iterable[Patch]) -> None:
    """Unless a block is running, in another thread or around this call."""
    with _lock:
        for (holder, key, original), replacement in () if _users else patches:
            if _read(holder, key) is original:
                _write(holder, key, replacement)


@contextmanager
def known() -> Iterator[dict[int, Patch]]:
    """The patches that are in, by the id of each replacement. None come or go meanwhile."""
    with _lock:
        yield {id(patch.replacement): patch for patch in _applied}


def _read(holder: Any, key: Any) -> Any:
    try:
        if isinstance(holder, dict):
            return dict.get(holder, key, ABSENT)
        if isinstance(holder, list):
            return holder[key]
        if isinstance(holder, type):
            return vars(holder).get(key, ABSENT)
        return holder.cell_contents if isinstance(holder, CellType) else getattr(holder, key)
    except (IndexError, AttributeError, ValueError):
        return None


def _write(holder: Any, key: Any, value: Any) -> None:
    if isinstance(holder, dict):
        dict.__setitem__(holder, key, value)
    elif isinstance(holder, list):
        holder[key] = value
    elif isinstance(holder, CellType):
        holder.cell_contents = value
    elif not isinstance(holder, type):
        object.__setattr__(holder, key, value)
    elif value is ABSENT:
        type.__delattr__(holder, key)
    else:
        type.__setattr__(holder, key, value)
