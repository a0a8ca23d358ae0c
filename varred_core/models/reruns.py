"""The rows that were run a second time, one by one, because their batch raised."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

Reruns = Counter[int]
"""By the place of their system among those of the integrand: 0 if it is the only one."""


class _Recording(threading.local):
    reruns: Reruns | None = None
    system = 0


_here = _Recording()


@contextmanager
def recorded_reruns() -> Iterator[Reruns]:
    """Gets those that this thread makes meanwhile."""
    outer, _here.reruns = _here.reruns, Reruns()
    try:
        yield _here.reruns
    finally:
        _here.reruns = outer


@contextmanager
def as_system(place: int) -> Iterator[None]:
    outer, _here.system = _here.system, place
    try:
        yield
    finally:
        _here.system = outer


def note_reruns(rows: int) -> None:
    if _here.reruns is not None:
        _here.reruns[_here.system] += rows
