"""A run that has a share of the call's budget, and plans as if that were all there is."""

from dataclasses import replace

from varred_core.evaluation.budget import Budget
from varred_core.evaluation.evaluator import Evaluator


class ShareOfCall(Budget):
    """Its evaluator's work is charged to the call's too."""

    def __init__(self, call: Evaluator, purpose: str) -> None:
        super().__init__([call.budget.goal], call.budget.clock, call.workers)
        self.pace, self.may_rerun = call.budget.pace, call.budget.may_rerun
        self._call, self._passed_on = call, 0
        self.evaluator = call.branch(purpose, self, call.price.under(self), self._pass_on)
        self.evaluator.laps = call.laps

    def allow(self, share: float) -> None:
        """This share of what the call has left. A run that has begun takes it as its next goal."""
        whole, now = self._call.budget, self.clock.elapsed
        n = whole.goal.n and max(self.spent + int(share * whole.left()), 1)
        seconds = whole.goal.seconds and now + share * (whole.goal.seconds - now)
        goal = replace(whole.goal, n=n, seconds=seconds)
        self.end_set_up()
        if self.spent:
            self._later_goals = [goal]
        else:
            self.aim_at(goal)

    def left(self, share: float = 1.0) -> int:
        return min(super().left(share), self._call.budget.left())

    def _pass_on(self, spent: int, expected: float | None) -> None:
        more, self._passed_on = spent - self._passed_on, spent
        if expected is not None and self.goal.has_tolerance:
            self._call.budget.expect(expected - spent + more)
        self._call.count(more)
