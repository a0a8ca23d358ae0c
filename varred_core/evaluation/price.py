"""The price of one evaluation, against which every probe, pilot and fit is weighed.

All costs are in nominal nanoseconds. They are counted and not timed, so that the same seed gives
the same answer; the clock overrules the count only where much is at stake.
"""

import copy
import math

from varred_core.evaluation.budget import PILOT_SHARE, Budget

SECOND = 1e9

_UNNOTICED = 0.02 * SECOND
"""Rows that take no longer than this may be thrown away."""

_WORTH_OF_A_BUDGET = 16 * SECOND
"""Whoever limits `n` cares for evaluations more than for a few seconds of arithmetic. So a budget
that binds is worth at least this much, however fast the model is."""

_RATIONED = 1e-4 * SECOND
"""From this price on, a second of fitting is repaid by ten thousand evaluations saved."""

_SLOW, _SLOW_PRICE = 2e-3 * SECOND, 8e-3 * SECOND
"""A model that takes the first gets the second as its price. Every fit is affordable at that, so
the clock need tell no more."""

_FEW = _WORTH_OF_A_BUDGET / _SLOW
"""A budget of no more evaluations than this makes each as dear as a slow model's."""

_LONG_RUN, _MISCOUNTED = 4 * SECOND, 8
"""A faster model is priced by the clock only in so long a run, and in steps of this factor."""

_SURELY_SLOW = 12e-3 * SECOND  # more than a call's own overhead, even on a busy machine
_MEASURABLE = 0.03 * SECOND  # less may all be the calls' own overhead
_ARITHMETIC_SHARE, _AMPLE = 1 / 3, 8 * SECOND  # no fit takes that share of so long
_CLOSE_CALL = 1.5


class Price:
    def __init__(
        self, budget: Budget, stated_seconds: float | None = None, *, thrifty: bool = True
    ) -> None:
        """If it is not `thrifty`, the probes and the survey take all the rows that they want."""
        self._budget, self._thrifty, self._is_stated = budget, thrifty, stated_seconds is not None
        self._own, self._timed = (stated_seconds or 0) * SECOND, 0
        seconds = budget.goal.seconds
        is_pressed = seconds is not None and seconds * SECOND < _AMPLE
        self._allowed = budget.clock.settle(
            0, lambda: int(seconds * SECOND) if seconds and is_pressed else 0
        )
        self.is_close_call = False
        """Whether the clock set it, and could as well have set another."""

    def under(self, budget: Budget) -> "Price":
        """What is known of the same model, for a run with another budget."""
        price = copy.copy(self)
        price._budget = budget
        return price

    def count_as(self, nominal: float) -> None:
        """Take the cost that the model's form suggests, unless the user has stated one."""
        if not self._is_stated:
            self._own = nominal

    def is_slow_from_the_start(self) -> bool:
        """For the first calls, which are mostly overhead and so show only a very slow model."""
        if self._is_stated:
            return self._own >= _SLOW
        budget = self._budget
        return budget.clock.finds(lambda: _SURELY_SLOW < budget.pace * SECOND < math.inf)

    @property
    def in_time(self) -> float:
        """The model's own cost."""
        return max(self._own, self._timed, 1.0)

    @property
    def each(self) -> float:
        """That, or what a binding `n` makes of an evaluation if that is more."""
        goal = self._budget.goal
        raised = _WORTH_OF_A_BUDGET / goal.n if goal.n and self._n_binds(goal.n) else 0.0
        return max(self.in_time, raised)

    @property
    def unnoticed(self) -> float:
        """The evaluations that take no time that a user would notice."""
        return _UNNOTICED / self.each if self._thrifty else math.inf

    def has_time_for(self, cost: float) -> bool:
        """Whether so much arithmetic leaves most of `seconds` for the rows."""
        return not self._allowed or cost <= _ARITHMETIC_SHARE * self._allowed

    def spare(self, share: float) -> float:
        """What a test of the model may take: that, or this share of what `n` has beyond a few."""
        goal = self._budget.goal
        beyond = goal.n - _FEW if goal.n and not goal.has_tolerance else 0
        return max(self.unnoticed, share * beyond)

    @property
    def is_rationed(self) -> bool:
        return self.each >= _RATIONED

    def review(self, *, time_binds: bool = False) -> None:
        """Ask the clock. Where `seconds` ends the run, the clock has the last word in any case."""
        if time_binds:  # a deadline is kept in real time, whatever cost was stated
            self._own, self._is_stated = 0.0, False
        self._timed = self._budget.clock.settle(self._timed, lambda: self._by_clock(time_binds))

    def _n_binds(self, n: int) -> bool:
        """Beside a tolerance, `n` may be a mere safeguard."""
        expected = self._budget.expected or 0
        return not self._budget.goal.has_tolerance or n <= _FEW or expected >= PILOT_SHARE * n

    def _by_clock(self, time_binds: bool) -> int:
        budget, pace = self._budget, self._budget.pace * SECOND
        if self._is_stated or not self._thrifty or math.isinf(pace):
            return self._timed
        if time_binds:
            return round(pace)
        if (pace * budget.spent < _MEASURABLE and pace < _SURELY_SLOW) or self.each >= _SLOW:
            return self._timed
        if pace >= _SLOW:
            self.is_close_call = pace < _CLOSE_CALL * _SLOW
            return int(_SLOW_PRICE)
        if pace < _MISCOUNTED * self.each or pace * (budget.expected or 0) < _LONG_RUN:
            return self._timed
        self.is_close_call = True
        return int(self.each * _MISCOUNTED ** round(math.log(pace / self.each, _MISCOUNTED)))
