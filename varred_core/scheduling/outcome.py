"""How far a call to the advisor has come."""

from dataclasses import dataclass

from varred_core.probing.facts import Facts, Located
from varred_core.scheduling.choice import Choice
from varred_core.scheduling.sensitivity.indices import Indices
from varred_core.scheduling.stages.plan import Plan
from varred_core.scheduling.stages.reading import Reading
from varred_core.scheduling.stages.stopping import Stop
from varred_core.scheduling.versions.story import Story


@dataclass(frozen=True)
class Outcome:
    facts: Facts
    choice: Choice | None = None
    stop: Stop = Stop.CUT_SHORT
    salvage: tuple[Plan, Reading] | None = None
    """What is left of the chosen run without a declaration that it refuted too late to restart."""
    indices: Indices | None = None
    growing: "Outcome | None" = None
    """What a later goal goes on from, if this one's stage was restated for the report."""
    versions: Story | None = None
    apart: "Apart | None" = None


@dataclass(frozen=True)
class Apart:
    """The runs of the targets that the first run leaves out."""

    whole: Located
    """All the targets, in the user's order."""
    outcomes: tuple[Outcome, ...]
