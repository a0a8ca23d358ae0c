"""The library's entry points."""

import hashlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from varred_core.continuation.closing import closed_stage
from varred_core.continuation.pooling import remainder, with_closed_stages
from varred_core.decisions.question import Question
from varred_core.decisions.rounds import LEAST_ROWS, ShowsSweep, Sweep, run_sweep
from varred_core.decisions.scenarios import Scenario, one_of_each_model, scenarios_of
from varred_core.errors import UsageError, VarredError, suggest
from varred_core.evaluation.budget import Budget
from varred_core.evaluation.checkpoints.checkpoint import Checkpoint
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.evaluator import Evaluator, Progress
from varred_core.evaluation.goal import DEFAULT_SECONDS, Goal, whole_number
from varred_core.evaluation.price import Price
from varred_core.evaluation.spool import Spool
from varred_core.evaluation.workers import Workers, numerical_environment, workers_for
from varred_core.problems.constants import Constants
from varred_core.problems.failure_policy import OMIT, STOP
from varred_core.problems.fingerprint import fingerprint
from varred_core.problems.problem import Problem, as_problem
from varred_core.problems.targets import Target
from varred_core.reporting.failures import add_ways_on
from varred_core.reporting.report import Report
from varred_core.reporting.rows import write_rows, write_rows_of_sweep
from varred_core.reporting.studies.study import Study
from varred_core.reporting.studies.write_up import write_up_study
from varred_core.reporting.write_up import write_up
from varred_core.scheduling.consultation import consult
from varred_core.scheduling.outcome import Outcome
from varred_core.scheduling.recipes import recipe_of
from varred_core.scheduling.request import Request
from varred_core.scheduling.result import Result, ShowsResult, result_of
from varred_core.techniques.registry import PLAIN, Registry, as_technique
from varred_core.techniques.technique import Technique

STRATEGIES = ("measured", "tree")
_LEAST_TO_COMPARE = 6  # two tries at calling each model, and one pair of rows


def advise(
    problem: Problem | Callable[..., Any],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    n: int | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    strategy: str = "measured",
    use: str | Sequence[str | Technique] | None = None,
    strict: bool = False,
    dry_run: bool = False,
    workers: int = 1,
    executor: Any = None,
    techniques: Iterable[Technique] = (),
    progress: Progress | None = None,
    timing: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rows: str | os.PathLike[str] | None = None,
    sensitivity: bool = False,
) -> Report:
    """Choose a way to estimate the problem's mean, run it, and report what it gained.

    The run stops when the half-width is within `max(atol, rtol * |estimate|)`, after `n`
    evaluations, or after `seconds`, whichever comes first; by default, at `rtol=1e-3` or 10 s.

    Args:
        problem: a `Problem`, or a bare `simulate(rng)`.
        strategy: "measured" races every plan that applies; "tree" runs the tree's pick.
        use: the one plan to run, such as `["conditioning", "stratification:bins=4"]`.
        strict: raise `Refuted` for a refuted declaration, rather than drop it.
        dry_run: stop after the pilots, with the advice and the projected cost.
        workers: the number of processes. It does not change the answer.
        executor: a `concurrent.futures.Executor` or a Dask `Client` to use instead.
        techniques: techniques of your own, to race beside the installed ones.
        progress: called with the evaluations so far, and those expected in all.
        timing: from `report.replay`; what the clock decided in the run to repeat.
        checkpoint: a file that keeps the work so far. If it exists, the run goes on from there.
        rows: a CSV file to write, with a line for each run that counts in the estimate.
        sensitivity: spend the budget on precise Sobol' indices, for each element of a vector.
    """
    goal = Goal.checked(rtol, atol, n, seconds, confidence)
    request = _request(strategy, use, techniques, strict, dry_run)
    request = replace(request, sensitivity=bool(sensitivity))
    means = _Means(seed, timing, workers, executor, progress, checkpoint, rows)
    return _call([problem], goal, request, means)


def compare(
    first: Problem | Callable[..., Any],
    second: Problem | Callable[..., Any],
    *,
    rtol: float | None = None,
    atol: float | None = None,
    n: int | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    strategy: str = "measured",
    use: str | Sequence[str | Technique] | None = None,
    strict: bool = False,
    dry_run: bool = False,
    workers: int = 1,
    executor: Any = None,
    techniques: Iterable[Technique] = (),
    progress: Progress | None = None,
    timing: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rows: str | os.PathLike[str] | None = None,
    sensitivity: bool = False,
) -> Report:
    """Estimate E[first] - E[second] on common random numbers. The options are those of `advise`.

    A pair of rows counts as two evaluations, and the gains are over two independent runs.
    """
    goal = Goal.checked(rtol, atol, n, seconds, confidence)
    if goal.n is not None and goal.n < _LEAST_TO_COMPARE:
        raise UsageError(f"A comparison needs n of at least {_LEAST_TO_COMPARE}.")
    request = _request(strategy, use, techniques, strict, dry_run)
    request = replace(request, sensitivity=bool(sensitivity))
    means = _Means(seed, timing, workers, executor, progress, checkpoint, rows)
    return _call([first, second], goal, request, means)


def sweep(
    problem: Problem | Callable[..., Any] | Mapping[str, Problem | Callable[..., Any]],
    scenarios: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | None = None,
    *,
    minimize: Target | None = None,
    maximize: Target | None = None,
    require: str | Iterable[str] | None = None,
    indifference: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    n: int | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    workers: int = 1,
    executor: Any = None,
    progress: Progress | None = None,
    timing: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rows: str | os.PathLike[str] | None = None,
) -> Study:
    """Choose the best of many scenarios, on shared draws; or with no objective, estimate them all.

    The run stops when, at `confidence`, the pick meets every requirement and is within
    `indifference` of the best that does. The other options are those of `advise`.

    Args:
        problem: a `Problem` or a function; or several, by name, in place of `scenarios`.
        scenarios: a dict of lists, for every combination; or a list of dicts of parameters.
        minimize: the target of which the least is best. Or `maximize`.
        require: such as `["wait <= 10"]`.
        indifference: the gap in the objective that does not matter.
        rtol: for every scenario's targets; with an objective, for the pick's. Likewise `atol`.
        n: the most evaluations, of all scenarios together.
    """
    question = Question.checked(minimize, maximize, require, indifference)
    goal, field = Goal.checked(rtol, atol, n, seconds, confidence), scenarios_of(problem, scenarios)
    if any(scenario.problem.on_failure == OMIT for scenario in field):
        raise UsageError(
            "A sweep cannot omit failed runs, since a scenario could win by failing. Give "
            "on_failure the number that a failed run counts as."
        )
    if any(scenario.problem.cheaper or scenario.problem.size for scenario in field):
        raise UsageError("cheaper and size do not go with a sweep. Leave them out.")
    if question.objective is not None and (rtol, atol, n, seconds) == (None,) * 4:
        goal = replace(goal, rtol=None, seconds=None if question.indifference else DEFAULT_SECONDS)
    if goal.n is not None and goal.n < (least := LEAST_ROWS * len(field) + _LEAST_TO_COMPARE):
        raise UsageError(f"A sweep of {len(field):,} scenarios needs n of at least {least:,}.")
    means = _Means(seed, timing, workers, executor, progress, checkpoint, rows)
    clock = Clock(timing)
    if rows is not None:
        field = [replace(each, problem=each.problem.recorded()) for each in field]
    goals = [replace(goal, n=clock.planned_limit(goal.n))]
    with _opened(
        one_of_each_model(field), _request("measured", None, (), False, False), means
    ) as call:
        if (stored := call.request.checkpoint) is not None:
            goals = call.resume_sweep(stored, field, question, goals[0], clock)
        return call.sweep(field, question, goals, clock)


@dataclass(frozen=True)
class _Means:
    """The arguments that say how the work is done, as the user gave them."""

    seed: Any
    timing: Any
    workers: Any
    executor: Any
    progress: Progress | None
    checkpoint: Any
    rows: Any = None


def _call(given: Sequence[object], goal: Goal, request: Request, means: _Means) -> Report:
    clock, problems = Clock(means.timing), [as_problem(problem) for problem in given]
    goal = replace(goal, n=clock.planned_limit(goal.n))
    if means.rows is not None and any(problem.wants_derivatives for problem in problems):
        raise UsageError("A derivative's runs are at other parameters, so rows= cannot list them.")
    _require_compatible(problems, request, means)
    problems = [problem if means.rows is None else problem.recorded() for problem in problems]
    with _opened(problems, request, means) as call:
        if (checkpoint := call.request.checkpoint) is None:
            return call.run([goal], clock)
        return call.go_on(checkpoint, goal, clock)


def _require_compatible(problems: Sequence[Problem], request: Request, means: _Means) -> None:
    for problem in problems:
        of_both = {"sensitivity": request.sensitivity, "rows": means.rows is not None}
        of_versions = {"a comparison": len(problems) > 1, "a Derivative": problem.wants_derivatives}
        of_size = {
            "declared inputs": problem.inputs is not None,
            "above or below": (problem.above, problem.below) != (None, None),
            "on_failure": problem.on_failure != STOP,
            "auxiliary": bool(problem.auxiliary),
            "cheaper": bool(problem.cheaper),
        }
        for option, obstacles in ("cheaper", of_versions), ("size", of_size):
            for name, applies in (obstacles | of_both).items():
                if applies and getattr(problem, option):
                    raise UsageError(f"{option} does not go with {name}. Leave one of the two out.")


@contextmanager
def _opened(problems: Sequence[Problem], request: Request, means: _Means) -> Iterator["_Call"]:
    """The call, with its seed, and any checkpoint and table of runs."""
    seed = secrets.randbits(32) if means.seed is None else whole_number("seed", means.seed, least=0)
    with ExitStack() as stack:
        spool = None if means.rows is None else stack.enter_context(closing(Spool(means.rows)))
        if means.checkpoint is not None:
            if spool and spool.table.resolve() == Path(means.checkpoint).resolve():
                raise UsageError("rows would overwrite the checkpoint. Name another file.")
            checkpoint = stack.enter_context(closing(Checkpoint(means.checkpoint)))
            request = replace(request, checkpoint=checkpoint)
            if means.seed is None and (stored := checkpoint.stored_seed()) is not None:
                seed = stored
        yield _Call(problems, request, means, seed, spool)


@dataclass(frozen=True)
class _Call:
    problems: Sequence[Problem]
    request: Request
    means: _Means
    seed: int
    spool: Spool | None

    def run(self, goals: Sequence[Goal], clock: Clock, after: int = 0) -> Report:
        """Reach the goals in turn, independently of so many closed stages."""
        request, means = self.request, self.means
        workers = workers_for(means.workers, means.executor, goals[-1].seconds)
        evaluator = self._evaluator(Budget(goals, clock, workers), workers, after, means.progress)
        evaluator.spool = self.spool

        def result(outcome: Outcome) -> Result:
            return result_of(outcome, evaluator.budget.goal, dry_run=request.dry_run)

        def to_store(outcome: Outcome) -> tuple[dict[str, Any], Sequence[str]]:
            with np.errstate(all="ignore"):  # the last save may come after the run has ended
                found = result(outcome)
                is_whole = not (outcome.salvage or outcome.versions or found.calls)
                rounds = found.stage.rounds if found.stage and is_whole else ()
                return write_up(found, request, evaluator).to_dict(), rounds

        latest = None
        with numerical_environment():
            try:
                for latest in consult(self.problems, request, evaluator):
                    if request.strict and latest.facts.refuted:
                        raise latest.facts.refuted[0]
                    if request.checkpoint is not None and not request.dry_run:
                        request.checkpoint.so_far = partial(to_store, latest)
                    if isinstance(means.progress, ShowsResult):
                        means.progress.follow(partial(result, latest))
                if request.checkpoint is not None:
                    request.checkpoint.finish(evaluator.budget.spent)
            except (VarredError, KeyboardInterrupt) as error:
                add_ways_on(error, self.problems, self.seed)
                under_way = latest is not None and not isinstance(error, UsageError)
                so_far = self._final(result(latest), evaluator) if latest and under_way else None
                error.report = so_far  # type: ignore[union-attr]
                raise
            assert latest is not None
            return self._final(result(latest), evaluator)

    def _final(self, result: Result, evaluator: Evaluator) -> Report:
        report = write_up(result, self.request, evaluator)
        if self.spool is not None:
            write_rows(result, self.spool)
        return report

    def go_on(self, checkpoint: Checkpoint, goal: Goal, clock: Clock) -> Report:
        """Replay the open stage, or close it if it is another build's, and run what is left."""
        problems, registry = self.problems, self.request.registry
        settings = _settings(problems, self.request, self.seed)
        checkpoint.require_same_call(settings, Constants(problems))
        if not checkpoint.can_replay(registry.techniques, [problem.cost for problem in problems]):
            self._close_stage(checkpoint, goal)
        registry.keep_only(checkpoint.techniques)
        goals = (remainder(each, checkpoint) for each in checkpoint.resume(goal, clock))
        left = [each for each in goals if each is not None]
        try:
            report = self.run(left, clock, len(checkpoint.stages)) if left else None
        except (VarredError, KeyboardInterrupt) as error:
            if so_far := getattr(error, "report", None):
                error.report = with_closed_stages(so_far, checkpoint, goal)  # type: ignore[union-attr]
            raise
        return with_closed_stages(report, checkpoint, goal)

    def sweep(
        self, field: Sequence[Scenario], question: Question, goals: Sequence[Goal], clock: Clock
    ) -> Study:
        request, progress, latest = self.request, self.means.progress, None
        workers = workers_for(self.means.workers, self.means.executor, goals[-1].seconds)
        evaluator = self._evaluator(Budget(goals, clock, workers), workers, 0, progress)
        evaluator.spool = self.spool

        def final(found: Sweep) -> Study:
            if self.spool is not None:
                write_rows_of_sweep(found, self.spool)
            return write_up_study(found, request, evaluator)

        def show(remaining: int) -> None:
            if isinstance(progress, ShowsSweep):
                progress.remain(remaining, len(field))

        with numerical_environment():
            try:
                show(len(field))
                for latest in run_sweep(field, question, request, evaluator):
                    show(len(latest.selection.alive))
                if request.checkpoint is not None:
                    request.checkpoint.finish(evaluator.budget.spent)
            except (VarredError, KeyboardInterrupt) as error:
                error.report = latest and final(latest)  # type: ignore[union-attr]
                raise
            assert latest is not None
            return final(latest)

    def resume_sweep(
        self,
        checkpoint: Checkpoint,
        field: Sequence[Scenario],
        question: Question,
        goal: Goal,
        clock: Clock,
    ) -> list[Goal]:
        """The goals to reach in turn. What decided which scenarios were dropped must not change."""
        problems, registry = self.problems, self.request.registry
        names = repr([scenario.name for scenario in field]).encode()
        settings = _settings(problems, self.request, self.seed) | {
            "strategy or plan": "sweep",
            "set of scenarios": hashlib.sha256(names).hexdigest(),
            "objective, requirement or indifference": repr(question),
            "tolerance or confidence": repr((goal.rtol, goal.atol, goal.confidence)),
        }
        checkpoint.require_same_call(settings, Constants(problems))
        if not checkpoint.can_replay(registry.techniques, [problem.cost for problem in problems]):
            raise UsageError(
                f"The checkpoint {checkpoint.path} is of a sweep under another cost, or another "
                "version of varred or its libraries, and was left as it is. Finish it with those, "
                "or name another file."
            )
        registry.keep_only(checkpoint.techniques)
        return checkpoint.resume(goal, clock)

    def _close_stage(self, checkpoint: Checkpoint, goal: Goal) -> None:
        (after, first), here = checkpoint.first_calls(), Workers()
        untimed = replace(first, seconds=None, confidence=goal.confidence)
        goals = [untimed, replace(goal, seconds=None)]
        evaluator = self._evaluator(Budget(goals, Clock(), here), here, after)
        with numerical_environment():
            stage = closed_stage(checkpoint, self.problems, self.request, evaluator)
        checkpoint.close_stage(stage, goal)

    def _evaluator(
        self, budget: Budget, workers: Workers, after: int, progress: Progress | None = None
    ) -> Evaluator:
        stated = [problem.cost for problem in self.problems if problem.cost is not None]
        thrifty = not self.request.follows_tree
        price = Price(budget, fmean(stated) if stated else None, thrifty=thrifty)
        evaluator = Evaluator(self.seed, budget, price, workers, progress)
        evaluator.follow_stages(after)
        return evaluator


def _settings(problems: Sequence[Problem], request: Request, seed: int) -> dict[str, str]:
    """All that a checkpoint's run must be given again."""
    prints = [fingerprint(problem) for problem in problems]
    return {
        "number of systems": str(len(problems)),
        "seed": str(seed),
        "strategy or plan": f"{request.strategy} {request.use_as_given} {request.dry_run}"
        + " sensitivity" * request.sensitivity,
        **{name: " ".join(parts[name] for parts in prints) for name in prints[0]},
    }


def _request(
    strategy: Any, use: Any, techniques: Iterable[Technique], strict: Any, dry_run: Any
) -> Request:
    if strategy not in STRATEGIES:
        raise UsageError(f"There is no strategy {strategy!r}. {suggest(str(strategy), STRATEGIES)}")
    if use is None:
        return Request(Registry(techniques), strategy, None, None, bool(strict), bool(dry_run))
    if isinstance(use, str):
        use = use.split(",")
    entries = [
        entry if isinstance(entry, str) else as_technique(entry)
        for entry in (use if isinstance(use, Iterable) else [use])
    ]
    if not entries:
        raise UsageError('use is empty. Name a technique, or "plain" for none.')
    registry = Registry([*techniques, *(entry for entry in entries if not isinstance(entry, str))])
    names = [entry if isinstance(entry, str) else entry.name for entry in entries]
    recipe = recipe_of(registry.configured(name) for name in names if name.strip() != PLAIN)
    return Request(registry, strategy, recipe, names, bool(strict), bool(dry_run))
