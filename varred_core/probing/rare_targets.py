"""Find the later targets that are about rare events, each of which needs a search of its own.

A tilt toward one event says next to nothing of another: it sees the part that they share, and its
interval is as narrow as if that were all.
"""

from collections.abc import Mapping
from dataclasses import replace

from varred_core.estimands.estimand import Event
from varred_core.estimands.estimands import Estimands
from varred_core.probing.facts import Facts
from varred_core.probing.locating import grow_to_locate
from varred_core.probing.survey import FIRST_ROWS

LEAST_RUN = 500  # evaluations: about what a search for an event takes, with its rows
MOST_RUNS = 32

_RARE, _UNCOMMON = 1 / 500, 1 / 20
"""The first target's rows serve an event that is likelier than the first of these, if they are
plain or lean its way. Rows that are tilted another way serve only one likelier than the second."""


def parted(facts: Facts) -> list[Estimands]:
    """The targets of each run, the first's first. There are none if one run must serve them all."""
    if facts.located is None or len(facts.targets) == 1:
        return []
    located, evaluator = facts.located, facts.survey.evaluator
    most = min(min(evaluator.budget.left(), facts.horizon) // LEAST_RUN, MOST_RUNS)
    if most < 2 or not _later_events(located.events()):
        return []
    located.outputs.grow(FIRST_ROWS)
    if any(event.chance < _UNCOMMON for event in _later_events(located.events())):
        grow_to_locate(located.outputs, facts, evaluator)
    events, whole = located.events(), located.estimands
    first = events[facts.targets[0]]
    apart = [names for event, names in _later_events(events).items() if _is_lost(event, first)]
    if not 0 < len(apart) < most:
        return []
    rest = [name for name in whole.by_name if not any(name in names for names in apart)]
    return [
        replace(whole, by_name={name: whole.by_name[name] for name in names})
        for names in (rest, *apart)
    ]


def _later_events(events: Mapping[str, Event | None]) -> dict[Event, list[str]]:
    """The targets of each event but the first target's."""
    first, found = next(iter(events.values())), dict[Event, list[str]]()
    for name, event in events.items():
        if event is not None and event != first:
            found.setdefault(event, []).append(name)
    return found


def _is_lost(event: Event, first: Event | None) -> bool:
    """Whether a run for the first target would seldom meet it."""
    leans_away = first is not None and first.chance < _UNCOMMON and not first.shares_tail(event)
    return event.chance < (_UNCOMMON if leans_away else _RARE)
