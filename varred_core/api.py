"""The library's two entry points."""

import dataclasses
import secrets
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from varred_core.advising.consultation import Consultation, Request
from varred_core.advising.result import Result
from varred_core.advising.write_up import write_up
from varred_core.choosing.planning import Recipe, recipe_of
from varred_core.errors import UsageError, VarredError, suggest
from varred_core.problems.problem import Problem, as_problem
from varred_core.reporting.report import Report
from varred_core.running.clock import Clock
from varred_core.running.engine import Engine, Progress
from varred_core.running.goal import Goal, whole_number
from varred_core.running.parallel.workers import numerical_environment, workers_for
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
    """
    return _consult([problem], **_options(locals()))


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
) -> Report:
    """Estimate E[first] - E[second] on common random numbers. The options are those of `advise`.

    A pair of rows counts as two evaluations, and the gains are over two independent runs.
    """
    return _consult([first, second], **_options(locals()))


def _options(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value for key, value in arguments.items() if key not in ("problem", "first", "second")
    }


def _consult(given: Sequence[object], **options: Any) -> Report:
    clock = Clock(options["timing"])
    problems = [as_problem(each) for each in given]
    goal = Goal.checked(*(options[key] for key in ("rtol", "atol", "n", "seconds", "confidence")))
    if len(problems) > 1 and (goal.n or _LEAST_TO_COMPARE) < _LEAST_TO_COMPARE:
        raise UsageError(f"A comparison needs n of at least {_LEAST_TO_COMPARE}.")
    goal = dataclasses.replace(goal, n=clock.planned_limit(goal.n))
    seed = (
        secrets.randbits(32)
        if options["seed"] is None
        else whole_number("seed", options["seed"], least=0)
    )
    if (strategy := options["strategy"]) not in STRATEGIES:
        raise UsageError(f"There is no strategy {strategy!r}. {suggest(str(strategy), STRATEGIES)}")
    use, objects = _specifications(options["use"])
    registry = Registry([*options["techniques"], *objects])
    request = Request(
        strategy, _recipe(use, registry), bool(options["strict"]), bool(options["dry_run"])
    )
    workers = workers_for(options["workers"], options["executor"])
    consultation = Consultation(
        problems, request, registry, Engine(goal, seed, clock, workers, options["progress"])
    )
    repeated = {
        "strategy": strategy,
        "use": use,
        "strict": request.strict,
        "dry_run": request.dry_run,
    }
    with numerical_environment():
        try:
            consultation.conduct()
        except (VarredError, KeyboardInterrupt) as error:
            under_way = bool(consultation.facts.survey) and not isinstance(error, UsageError)
            error.report = write_up(Result(consultation), repeated) if under_way else None  # type: ignore[union-attr]
            raise
        return write_up(Result(consultation), repeated)


def _specifications(use: Any) -> tuple[list[str] | None, list[Technique]]:
    """`use` as names with options, and the techniques that it holds as objects."""
    if use is None:
        return None, []
    entries = (
        use.split(",")
        if isinstance(use, str)
        else list(use)
        if isinstance(use, Iterable)
        else [use]
    )
    if not entries:
        raise UsageError('use is empty. Name a technique, or "plain" for none.')
    entries = [each if isinstance(each, str) else as_technique(each) for each in entries]
    names = [each if isinstance(each, str) else each.name for each in entries]
    return names, [each for each in entries if not isinstance(each, str)]


def _recipe(use: list[str] | None, registry: Registry) -> Recipe | None:
    if use is None:
        return None
    return recipe_of(registry.configured(each) for each in use if each.strip() != PLAIN)
