"""The time spent within steered calls of a simulation, apart from the making of their draws."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

_NATIVE_DRAW = 4e-8  # seconds: NumPy's own gamma, Poisson and binomial draws take about this


class Lap(NamedTuple):
    role: str
    rows: int
    seconds: float


class _Recording(threading.local):
    laps: list[Lap] | None = None
    excess = 0.0  # seconds so far that inversions took beyond native draws


_here = _Recording()


@contextmanager
def recorded_laps() -> Iterator[list[Lap]]:
    """Gets the laps that this thread runs meanwhile."""
    outer, _here.laps = _here.laps, []
    try:
        yield _here.laps
    finally:
        _here.laps = outer


@contextmanager
def lap(role: str, rows: int) -> Iterator[None]:
    started = time.perf_counter() - _here.excess
    yield
    if _here.laps is not None:
        _here.laps.append(Lap(role, rows, time.perf_counter() - _here.excess - started))


@contextmanager
def inverting(draws: int) -> Iterator[None]:
    """Within a lap, count an inversion as the native draws that it stands for."""
    started = time.perf_counter()
    yield
    _here.excess += time.perf_counter() - started - draws * _NATIVE_DRAW
