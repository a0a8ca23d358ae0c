"""How far a call to the advisor has come."""

from dataclasses import dataclass

from varred_core.choosing.choice import Choice
from varred_core.probing.facts import Facts
from varred_core.running.plan import Plan
from varred_core.running.reading import Reading
from varred_core.running.stopping import Stop


@dataclass(frozen=True)
class Outcome:
    facts: Facts
    choice: Choice | None = None
    stop: Stop = Stop.CUT_SHORT
    salvage: tuple[Plan, Reading] | None = None
    """What is left of the chosen run without a declaration that it refuted too late to restart."""
