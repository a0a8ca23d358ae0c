"""A bar that appears on a terminal once a run has taken a second."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.progress import BarColumn, Progress, TextColumn

from varred_core.cli.terminal import console
from varred_core.decisions.rounds import ShowsSweep
from varred_core.errors import VarredError
from varred_core.reporting.numbers import duration, with_error
from varred_core.scheduling.result import Result, ShowsResult

_QUIET_SECONDS, _REDRAW_SECONDS = 1.0, 0.5


class ProgressBar(ShowsResult, ShowsSweep):
    def __init__(self, seconds: float | None) -> None:
        text = TextColumn("{task.description}", markup=False)
        self.bar = Progress(
            BarColumn(20), text, console=console(errors=True), transient=True, auto_refresh=False
        )
        self._task = self.bar.add_task("", total=None)
        self._result: Callable[[], Result] | None = None
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._next_drawing = time.monotonic() + _QUIET_SECONDS
        self._first: tuple[float, int] | None = None
        self._remaining = ""

    def remain(self, count: int, total: int) -> None:
        self._remaining = f"{count:,} of {total:,} scenarios remain"

    def follow(self, result: Callable[[], Result]) -> None:
        self._result = result

    def __call__(self, evaluations: int, expected: float | None) -> None:
        now = time.monotonic()
        if now < self._next_drawing:
            # Set-up, and whatever a checkpoint gives back, say nothing of the pace.
            self._first = (now, evaluations) if not self.bar.live.is_started else self._first
            return
        self._first, self._next_drawing = self._first or (now, evaluations), now + _REDRAW_SECONDS
        parts = (
            self._remaining or self._estimate(),
            f"{evaluations:,} evaluations",
            self._time_left(now, evaluations, expected),
        )
        total = expected and max(expected, evaluations + 1)
        self.bar.update(
            self._task,
            description="  ".join(filter(None, parts)),
            completed=evaluations,
            total=total,
        )
        self.bar.start()
        self.bar.refresh()

    def _estimate(self) -> str:
        with suppress(VarredError):  # the run itself will meet the same error, and deal with it
            result = self._result() if self._result else None
            if (
                result
                and result.reading
                and 0 < (first := result.reading.targets[0]).half_width < math.inf
            ):
                unit = result.units[0]
                return " +/- ".join(with_error(first.value * unit, first.half_width * unit))
        return ""

    def _time_left(self, now: float, evaluations: int, expected: float | None) -> str:
        ends = [] if self._deadline is None else [self._deadline - now]
        if expected and self._first and evaluations > self._first[1]:
            pace = (now - self._first[0]) / (evaluations - self._first[1])
            ends.append((expected - evaluations) * pace)
        return f"{duration(max(round(min(ends)), 1))} left" if ends else ""


@contextmanager
def progress_bar(seconds: float | None) -> Iterator[ProgressBar | None]:
    if not sys.stderr.isatty():
        yield None
        return
    display = ProgressBar(seconds)
    try:
        yield display
    finally:
        display.bar.stop()
