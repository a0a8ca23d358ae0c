"""Every decision that depends on the time goes through here, so that it can be made again."""

import time
from collections.abc import Callable, Iterable
from typing import Any

from varred_core.errors import UsageError


class Clock:
    """Decisions are numbered as they are asked for. The record holds those that time changed."""

    def __init__(self, record: str | None = None) -> None:
        self._started = time.perf_counter()
        self._asked = 0
        self._resumed = 0, 0.0  # the decisions and the seconds of the call that this one continues
        self._reached: int | None = None
        self.replaying = record is not None
        try:
            pairs = [entry.split("=") for entry in (record or "").split(",") if entry]
            self._decisions = {int(number): int(value) for number, value in pairs}
        except (ValueError, AttributeError):
            raise UsageError(
                f"timing is copied from a report's replay; {record!r} is not."
            ) from None

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    def settle(self, counted: int, timed: Callable[[], int]) -> int:
        """`timed()`, or in a replay what it gave; `counted` is the answer that needs no record."""
        self._asked += 1
        if self._asked == self._resumed[0]:
            self._started = min(self._started, time.perf_counter() - self._resumed[1])
        if self.replaying or self._asked <= self._resumed[0]:
            return self._decisions.get(self._asked, counted)
        answer = timed()
        if answer != counted:
            self._decisions[self._asked] = answer
        return answer

    def finds(self, timed: Callable[[], bool]) -> bool:
        """The same for a yes or no. A no needs no record."""
        return bool(self.settle(0, lambda: int(timed())))

    def state(self) -> dict[str, Any]:
        asked, elapsed = max((self._asked, self.elapsed), self._resumed)
        return {"decisions": list(self._decisions.items()), "asked": asked, "elapsed": elapsed}

    def resume(self, decisions: Iterable[tuple[int, int]], asked: int, elapsed: float) -> None:
        """Repeat the decisions of an earlier `state`, and then go on from its time."""
        self._decisions, self._resumed = dict(decisions), (asked, elapsed)

    def planned_limit(self, n: int | None) -> int | None:
        """The `n` that a replayed run was planned for, which is not the one that it reached."""
        if 0 not in self._decisions:
            return n
        self._reached = None if self._decisions[0] else n
        return self._decisions[0] or None

    def require_on_course(self, spent: int) -> None:
        """Only its record ends a replay that was planned with no `n`."""
        if self._reached is not None and spent > 2 * self._reached:
            raise UsageError(
                "This run has gone far past the one that timing records, so it is no replay of it. "
                "Use the same model, as it was then, in a new process; or leave timing out."
            )

    def record(self, planned: int | None, *, always: bool = False) -> str | None:
        """The decisions as text; None if time decided nothing."""
        if not self._decisions and not always:
            return None
        decisions = {0: planned or 0} | self._decisions
        return ",".join(f"{number}={value}" for number, value in decisions.items())
