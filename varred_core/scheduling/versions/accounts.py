"""One budget for all the versions, in runs of the full model."""

import math
from collections.abc import Mapping
from dataclasses import replace

from varred_core.evaluation.budget import UNLIMITED, Budget
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.price import Price


class Ledger:
    """The call's evaluator is charged whole runs, as the shares add up to them."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.spent = evaluator, float(evaluator.budget.spent)
        self.runs: dict[int, int] = {0: evaluator.budget.spent}
        """By the number of the version. The full model's is 0."""
        self.costs: dict[int, float] = {0: 1.0}
        self.rerunnable = {0} if evaluator.budget.may_rerun else set()
        """The versions whose batches are run again if they raise."""
        self.included: set[int] = set()
        """Those that the full model gives with its own outputs."""

    def left(self) -> float:
        budget = self.evaluator.budget
        whole = budget.left()
        return whole + (budget.spent - self.spent) * bool(whole)

    def cost_of(self, versions: tuple[int, ...]) -> float:
        return sum(self.costs.get(version, 1.0) for version in self._run_for(versions))

    def charge(self, versions: tuple[int, ...], rows: int) -> None:
        for version in self._run_for(versions):
            self.runs[version] = self.runs.get(version, 0) + rows
        self.settle()

    def settle(self) -> None:
        """A version whose cost is not yet known is charged once it is."""
        self.spent = sum(runs * self.costs.get(version, 0) for version, runs in self.runs.items())
        self.evaluator.count(max(math.ceil(self.spent) - self.evaluator.budget.spent, 0))

    def _run_for(self, versions: tuple[int, ...]) -> list[int]:
        return [each for each in versions if not (0 in versions and each in self.included)]


class Account:
    """An evaluator whose every evaluation is a run of each of some versions."""

    def __init__(self, ledger: Ledger, versions: tuple[int, ...], purpose: str) -> None:
        self.ledger, self.versions, self._charged = ledger, versions, 0
        owner, budget = ledger.evaluator, _ShareOfBudget(self)
        self.evaluator = owner.branch(purpose, budget, _ShareOfPrice(budget, self), self._charge)

    @property
    def cost(self) -> float:
        return self.ledger.cost_of(self.versions)

    def allow(self, rows: float) -> None:
        """So many more, as far as the call's budget goes."""
        budget = self.evaluator.budget
        more = min(rows, self.ledger.left() / self.cost, UNLIMITED / 4)
        seconds = self.ledger.evaluator.budget.goal.seconds
        budget.aim_at(replace(budget.goal, n=max(budget.spent + int(more), 1), seconds=seconds))

    def _charge(self, spent: int, expected: float | None) -> None:
        self.ledger.charge(self.versions, spent - self._charged)
        self._charged = spent


class _ShareOfBudget(Budget):
    """It counts the account's rows. A rerun is of one version only, and so goes to the ledger."""

    def __init__(self, account: Account) -> None:
        owner = account.ledger.evaluator
        goal = replace(owner.budget.goal, rtol=None, atol=None, n=None)
        super().__init__([goal], owner.budget.clock, owner.workers)
        self._account, self._ledger = account, account.ledger
        self._keeps_room = True  # a term seldom wants half of all that is left

    def charge_reruns(self, reruns: Mapping[int, int]) -> None:
        for place, rows in reruns.items():
            self._ledger.charge((self._account.versions[place],), rows)

    def left(self, share: float = 1.0) -> int:
        return int(min(super().left(share), self._ledger.left() / self._account.cost))

    def _safe_at_once(self) -> int:
        again = tuple(self._ledger.rerunnable.intersection(self._account.versions))
        cost = self._account.cost + self._ledger.cost_of(again)
        return int(min(self._ledger.left() / cost, UNLIMITED))


class _ShareOfPrice(Price):
    def __init__(self, budget: Budget, account: Account) -> None:
        super().__init__(budget)
        self._account = account

    @property
    def each(self) -> float:
        return max(self._account.ledger.evaluator.price.each * self._account.cost, 1.0)

    def review(self, *, time_binds: bool = False) -> None:
        """The call's own price has had its review."""
