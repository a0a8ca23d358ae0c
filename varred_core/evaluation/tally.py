"""How many of some rows failed."""

from dataclasses import dataclass

from varred_core.models.integrand import Batch


@dataclass(frozen=True)
class Tally:
    failed: int = 0
    rows: int = 0
    kept: Batch | None = None
    """Some of the rows, to show where the failures lie."""
    is_fair: bool = False
    """Whether the rows follow the problem's own law."""

    def with_rows(self, batch: Batch) -> "Tally":
        """It keeps the first batch that holds a failure."""
        failed = int(batch.failed.sum())
        kept = batch if failed and not self.failed else self.kept
        return Tally(self.failed + failed, self.rows + len(batch), kept, self.is_fair)
