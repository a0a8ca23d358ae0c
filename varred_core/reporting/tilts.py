"""What a tilt toward the first target leaves in doubt about the later ones."""

from collections.abc import Iterator

from varred_core.probing.facts import Facts
from varred_core.probing.rare_targets import LEAST_RUN, MOST_RUNS
from varred_core.reporting.sentences import listed
from varred_core.scheduling.stages.reading import Reading

_MOST_TARGETS, _MOST_NAMED = 100, 5


def about_later_targets(facts: Facts, reading: Reading) -> Iterator[tuple[str, str]]:
    """The search for the first target's event vouches for the same tail, and for no other."""
    if reading.sample.weights is None or len(facts.targets) == 1:
        return
    (_, first), *later = enumerate(facts.targets[:_MOST_TARGETS])
    events = facts.located.events() if facts.located else {}
    sought = events.get(first)
    widened = [name for at, name in later if reading.is_mostly_missed(at)]
    if unsought := [
        name
        for at, name in later
        if (reading.rests_on_tilt(at) or name in widened)
        and not (sought and sought.shares_tail(events[name]))
    ]:
        named = listed(unsought, _MOST_NAMED)
        yield (
            "tilted-for-another",
            f"The rows were tilted toward {first}, and little else shows {named}. "
            "What can happen without that event may be missing from the estimate and from the "
            "interval. If it can, ask for its chance in another call. One call searches for up to "
            f"{MOST_RUNS} chances, if it has {LEAST_RUN} evaluations for each from its start.",
        )
    if widened:
        named = listed(widened, _MOST_NAMED)
        yield (
            "unseen-event",
            f"Rows that were tilted toward {first} gave values of {named} unlike any "
            "plain row's. The interval was widened to allow for them. To narrow it, return what "
            "that event adds as an output of its own.",
        )
