"""What the user asked for, besides the problem and the goal."""

from dataclasses import dataclass

from varred_core.evaluation.checkpoints.checkpoint import Checkpoint
from varred_core.scheduling.stages.plan import Recipe
from varred_core.techniques.registry import Registry


@dataclass(frozen=True)
class Request:
    registry: Registry
    strategy: str
    use: Recipe | None
    use_as_given: list[str] | None
    """Names with their options, as a replay repeats them."""
    strict: bool
    dry_run: bool
    checkpoint: Checkpoint | None = None
    sensitivity: bool = False

    @property
    def follows_tree(self) -> bool:
        return self.use is None and self.strategy == "tree"

    @property
    def is_free(self) -> bool:
        """Whether the plan is the advisor's to choose."""
        return self.use is None and not self.follows_tree
