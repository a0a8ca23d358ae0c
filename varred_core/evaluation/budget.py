"""What a call may still spend, in evaluations and in time."""

import math
from collections.abc import Mapping, Sequence

from varred_core.evaluation.clock import Clock
from varred_core.evaluation.goal import Goal
from varred_core.evaluation.workers import Workers

PILOT_SHARE = 0.25
"""The most of `n` or of `seconds` that may go to rows which do not count in the estimate."""

UNLIMITED = 2**62

_TIME_IS_UP = 0.03  # of the time allowed: what is left is not worth another round
_SAFE_SHARE, _CAUTIOUS_SHARE = 0.9, 0.7  # of the time left: what surely fits; what to take if not
_MOST_SINGLY = 256  # evaluations: more would take a vectorized model too long, one row to a call
_NEAR_HORIZON = 2**16  # with more evaluations than this to spend, `seconds` changes no choice


def floor_power_of_two(count: float) -> int:
    return 1 << (max(int(count), 1).bit_length() - 1)


class Budget:
    """Anyone may ask what is left. Only the Evaluator charges it."""

    def __init__(self, goals: Sequence[Goal], clock: Clock, workers: Workers) -> None:
        """There are several goals where a checkpoint was continued with wider limits."""
        self.goal, *self._later_goals = goals
        self.clock, self._workers = clock, workers
        self.spent = 0
        self.reserve = 0
        """The evaluations that are kept back for a last check of the model."""
        self.may_rerun = False
        """Whether a batch may raise, and then have to be paid for a second time."""
        self._keeps_room = False
        """Whether grants allow for that. It costs a last doubling, so it waits for a rerun."""
        self.expected: float | None = None if self.goal.has_tolerance else self.goal.n
        """The evaluations that the whole call is forecast to take."""
        self.pace = math.inf
        """The least seconds that an evaluation has taken. To decide by it, go through the clock."""
        self._first_call = math.inf
        self._set_up = 0.0  # the seconds that the first calls took, the workers' loading aside
        self._time_spent = 0.0  # the largest share of `seconds` that is known to be used up

    def take_next_goal(self) -> bool:
        if not self._later_goals:
            return False
        self.aim_at(self._later_goals.pop(0))
        return True

    def aim_at(self, goal: Goal) -> None:
        self.goal, self._time_spent = goal, 0.0
        self.expected = None if goal.has_tolerance else goal.n

    def charge(self, evaluations: int, seconds: float) -> None:
        # A first call may compile or load something, so by itself it sets no pace.
        first, self.spent = not self.spent, self.spent + evaluations
        self.clock.require_on_course(self.spent)
        pace = seconds / evaluations if evaluations and seconds else math.inf
        if first:
            self._first_call = pace
            self.end_set_up()
        elif pace < math.inf:
            self.pace = min(self.pace, self._first_call, pace)

    def charge_reruns(self, reruns: Mapping[int, int]) -> None:
        """They are by the place of their system."""
        self.spent += sum(reruns.values())
        self._keeps_room |= bool(reruns)

    def expect(self, more: float) -> None:
        """Forecast so many evaluations beyond those spent."""
        known = more < UNLIMITED / 2
        self.expected = min(self.spent + more, self.goal.n or math.inf) if known else self.goal.n

    def end_set_up(self) -> None:
        """The time so far is no part of any share of `seconds`."""
        self._set_up = self.clock.elapsed - self._workers.loading

    def left(self, share: float = 1.0) -> int:
        """The evaluations that remain of this share of `n`; none once its time is up."""
        if share <= self._time_spent:
            return 0
        if self.goal.n is None:
            return UNLIMITED
        return max(min(int(share * self.goal.n), self.goal.n - self.reserve) - self.spent, 0)

    def calls_singly(self, evaluations: int) -> bool:
        """Whether so many must go one row to a call, which never needs a rerun."""
        return self._safe_at_once() < evaluations <= _MOST_SINGLY

    def _safe_at_once(self) -> int:
        """The evaluations that fit within `n` even if every batch of them has to be run again."""
        return self.left() // 2 if self.may_rerun else UNLIMITED

    def grant(self, wanted: float, share: float = 1.0, seconds_each: float | None = None) -> int:
        """As many of the wanted evaluations as fit within this share of `n` and of `seconds`."""
        room = max(self._safe_at_once(), _MOST_SINGLY) if self._keeps_room else UNLIMITED
        counted = int(min(wanted, self.left(share), room))

        def timed() -> int:
            pace = seconds_each or self.pace
            if self.goal.seconds is None or math.isinf(pace):
                return counted
            set_up = self._set_up + self._workers.loading
            allowed = share * (self.goal.seconds - set_up)
            remaining = set_up + allowed - self.clock.elapsed - self.reserve * pace
            if remaining < _TIME_IS_UP * abs(allowed):
                return 0
            if counted * pace < _SAFE_SHARE * remaining:
                return counted
            # Short of time, take only part of it: the pace will be better known after that.
            return min(counted, math.ceil(_CAUTIOUS_SHARE * remaining / pace - 0.5))

        granted = self.clock.settle(counted, timed)
        if counted and not granted:
            self._time_spent = max(self._time_spent, share)
        return granted

    def grant_pilot(self, wanted: float) -> int:
        return self.grant(wanted, PILOT_SHARE)

    def horizon(self, needed: float) -> float:
        """Roughly how many evaluations `seconds` allows, where that is few enough to matter."""

        def timed() -> int:
            if self.goal.seconds is None:
                return 0
            affordable = self.goal.seconds / self.pace
            open_ended = not self.goal.has_tolerance and self.goal.n is None
            matters = open_ended or affordable < min(needed, _NEAR_HORIZON)
            return floor_power_of_two(affordable) if matters else 0

        return self.clock.settle(0, timed) or math.inf
