"""Find the later targets that are about rare events, each of which needs a search of its own.

A tilt toward one event says next to nothing of another: it sees the part that they share, and its
interval is as narrow as if that were all.
"""

import math
from dataclasses import replace

from varred_core.estimands.estimand import Event
from varred_core.estimands.estimands import Estimands
from varred_core.probing.facts import Facts, Located
from varred_core.probing.locating import grow_to_locate
from varred_core.probing.survey import FIRST_ROWS

LEAST_RUN = 500  # evaluations: about what a search for an event takes, with its rows
_MOST_RUNS = 8
_RARE = 1 / 500
"""A likelier event is served as well by the first target's rows, and a model of the output."""


def parted(facts: Facts) -> list[Estimands]:
    """The targets of each run, the first's first. There are none if one run must serve them all."""
    if facts.located is None:
        return []
    located, evaluator = facts.located, facts.survey.evaluator
    most = min(min(evaluator.budget.left(), facts.horizon) // LEAST_RUN, _MOST_RUNS)
    if most < 2 or not _later_events(located, under=math.inf):
        return []
    located.outputs.grow(FIRST_ROWS)
    if _later_events(located, under=1 / FIRST_ROWS):  # so few rows say little of these
        grow_to_locate(located.outputs, facts, evaluator)
    apart, whole = list(_later_events(located, under=_RARE).values()), located.estimands
    if not 0 < len(apart) < most:
        return []
    rest = [name for name in whole.by_name if not any(name in names for names in apart)]
    return [
        replace(whole, by_name={name: whole.by_name[name] for name in names})
        for names in (rest, *apart)
    ]


def _later_events(located: Located, under: float) -> dict[Event, list[str]]:
    """The targets of each event that seems less likely than that, but for the first target's."""
    events, found = located.events(), dict[Event, list[str]]()
    first = next(iter(events.values()))
    for name, event in events.items():
        if event is not None and event != first and event.chance < under:
            found.setdefault(event, []).append(name)
    return found
