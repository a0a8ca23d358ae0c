"""Which techniques may race, and why the others may not."""

from collections.abc import Callable
from dataclasses import dataclass, field

from varred_core.choosing.planning import Recipe
from varred_core.errors import ModelError, ProblemError
from varred_core.techniques.registry import Registry
from varred_core.techniques.technique import Technique


@dataclass
class Entries:
    """What is known of the techniques, across restarts of the race."""

    registry: Registry
    on_failure: Callable[[str, Exception], None]
    banned: set[str] = field(default_factory=set)
    obstacles: dict[str, str] = field(default_factory=dict)

    def ban(self, technique: Technique, error: Exception) -> None:
        self.banned.add(technique.name)
        self.on_failure(technique.name, error)

    def available(self, role: type) -> list[Technique]:
        return [each for each in self.registry.in_role(role) if each.name not in self.banned]


def is_users_fault(error: Exception, recipe: Recipe) -> bool:
    tilted = any(each.tilts for each in recipe)
    return isinstance(error, ProblemError) or (isinstance(error, ModelError) and not tilted)
