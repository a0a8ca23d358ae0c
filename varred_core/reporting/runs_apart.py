"""What a report says of a call that gave some targets runs of their own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from varred_core.reporting.contents import Note
from varred_core.reporting.sentences import plan_name
from varred_core.scheduling.result import Result


def their_plans(result: Result) -> str:
    by_plan = defaultdict[str, list[str]](list)
    for run in result.apart:
        if run.outcome.choice is not None:
            by_plan[plan_name(run.names)].append(" with ".join(run.facts.targets))
    return "".join(f" Run apart, by {plan}: {'; '.join(runs)}." for plan, runs in by_plan.items())


def notes_of_runs(result: Result, found: Sequence[Iterable[tuple[str, str]]]) -> list[Note]:
    """From each run's codes and messages. A note names the targets of the runs that gave it."""
    targets = defaultdict[tuple[str, str], list[str]](list)
    for run, notes in zip(result.runs, found, strict=True):
        for note in notes:
            targets[note] += run.facts.targets
    return [
        Note(code=code, message=_naming(names, message) if result.apart else message)
        for (code, message), names in targets.items()
    ]


def _naming(targets: list[str], message: str) -> str:
    is_named = any(name in message for name in targets)
    return message if is_named else f"{' and '.join(targets)}: {message}"
