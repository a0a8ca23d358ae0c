"""Which techniques make a plan, in what order, and which of them is to blame for a fault."""

from collections.abc import Iterable

from varred_core.errors import ModelError, ProblemError, UsageError
from varred_core.scheduling.stages.plan import Recipe
from varred_core.techniques.technique import Adjustment, Design, Reformulation, Technique


def recipe_of(techniques: Iterable[Technique]) -> Recipe:
    """The techniques in the order that they apply."""
    given, roles = list(techniques), (Reformulation, Design, Adjustment)
    if len({technique.name for technique in given}) < len(given):
        raise UsageError("A plan takes each technique once.")
    for role in roles[1:]:
        rivals = [technique.name for technique in given if isinstance(technique, role)]
        if len(rivals) > 1:
            kind = role.__name__.lower()
            raise UsageError(f"A plan has one {kind}, but got {' and '.join(rivals)}. Choose one.")
    ordered = sorted(given, key=lambda technique: (technique.order, technique.name))
    return tuple(
        technique for role in roles for technique in ordered if isinstance(technique, role)
    )


def is_aid(technique: Technique) -> bool:
    """Whether it keeps the law of the rows, and only helps a design."""
    return isinstance(technique, Reformulation) and technique.needs_design


def culprit_of(error: Exception, recipe: Recipe, suspect: Technique | None) -> Technique | None:
    """The technique that an error costs its place; None if the fault is the user's.

    The model's own fault ends the run, unless a tilt took it to where a sound model may overflow.
    """
    if isinstance(error, ProblemError | UsageError):
        return None
    if isinstance(error, ModelError):
        return next((technique for technique in reversed(recipe) if technique.tilts), None)
    return suspect
