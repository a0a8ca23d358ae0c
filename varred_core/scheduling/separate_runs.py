"""Several runs under one budget, each for some of the targets. They take turns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from varred_core.estimands.estimands import Estimands
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.shares import ShareOfCall
from varred_core.probing.facts import Facts, Monotonicity
from varred_core.probing.locating import restated
from varred_core.probing.rare_targets import LEAST_RUN
from varred_core.scheduling.outcome import Apart, Outcome
from varred_core.scheduling.stages.stopping import Stop

Steps = Callable[[Facts, Evaluator], Iterator[Outcome]]
"""The outcomes of an ordinary run."""

_OF_ANOTHER = Monotonicity(None, "it is asked of the first target alone")


def in_turns(
    facts: Facts, parts: Sequence[Estimands], steps: Steps, evaluator: Evaluator
) -> Iterator[Outcome]:
    """The first run's outcome, with the others' in it, after each step of any."""
    assert facts.located is not None
    whole, shared = facts.located, replace(facts, horizon=facts.horizon / len(parts))
    later = replace(shared, monotonicity=_OF_ANOTHER)
    runs = [_Run(later if at else shared, part, steps, evaluator) for at, part in enumerate(parts)]
    runs[0].budget.evaluator.spool = evaluator.spool  # the table of runs is the first one's
    for _ in _steps_of(runs, evaluator):
        first, *others = (run.outcome for run in runs)
        refuted = {each.declaration: each for run in runs for each in run.outcome.facts.refuted}
        known = replace(first.facts, refuted=tuple(refuted.values()))
        yield replace(first, facts=known, apart=Apart(whole, tuple(others)))


def _steps_of(runs: Sequence["_Run"], evaluator: Evaluator) -> Iterator[None]:
    budget = evaluator.budget
    while True:
        yield from _share_out(runs)
        # What the later runs did not need goes to those that ran out before their tolerance.
        if budget.goal.has_tolerance and budget.grant(LEAST_RUN) == LEAST_RUN:
            yield from _share_out([run for run in runs if run.outcome.stop is Stop.BUDGET])
        if not budget.take_next_goal():
            break
    yield from runs[0].steps()


def _share_out(runs: Sequence["_Run"]) -> Iterator[None]:
    for place, run in enumerate(runs):
        yield from run.advance(1 / (len(runs) - place))


class _Run:
    def __init__(self, facts: Facts, part: Estimands, steps: Steps, call: Evaluator) -> None:
        assert facts.located is not None
        self.budget = ShareOfCall(call, "run of its own")
        own = restated(facts, replace(facts.located, estimands=part), self.budget.evaluator)
        self.outcome, self._outcomes = Outcome(own), steps(own, self.budget.evaluator)

    def advance(self, share: float) -> Iterator[None]:
        """As far as this share of what is left goes. After rounding, it may yet start over."""
        self.budget.allow(share)
        for _ in self.steps():
            yield
            if self.outcome.stop not in (Stop.CUT_SHORT, Stop.ROUNDING):
                return

    def steps(self) -> Iterator[None]:
        """Those that are left. `outcome` is the latest."""
        for outcome in self._outcomes:
            self.outcome = outcome
            yield
