"""What a table shows of each run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from varred_core.arrays import Array
from varred_core.models.integrand import Batch

SEED, INPUT, OUTPUT = "seed", "input", "output"
_SEPARATOR = " "


def recorded(role: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Entries for `Batch.record`, as those of a first or only system."""
    return {_SEPARATOR.join(["0", role, name]): values for name, values in arrays.items()}


def side_by_side(batches: Sequence[Batch]) -> dict[str, Array]:
    """The records of several systems, as one."""
    return {
        f"{system}{key.removeprefix('0')}": values
        for system, batch in enumerate(batches)
        for key, values in batch.record.items()
    }


@dataclass(frozen=True)
class RunRecords:
    """The part of a batch that goes into a table."""

    record: Mapping[str, Array]
    rows: int
    weights: Array | None
    strata: Array | None
    failed: Array | None
    """(n, systems)."""

    @classmethod
    def of(cls, batch: Batch, strata: Array | None = None) -> "RunRecords":
        """Where a stand-in ran in place of the model, its values are all there is to show."""
        record = batch.record or recorded(OUTPUT, {"term": batch.values})
        failed = None if batch.failures is None else batch.failures != b""
        return cls(record, len(batch), batch.weights, strata, failed)

    def columns(self, systems: int) -> dict[int, dict[tuple[str, str], Array]]:
        """For each of the first systems, its arrays by role and name. Others are a stencil's."""
        found: dict[int, dict[tuple[str, str], Array]] = {}
        for key, values in self.record.items():
            system, role, name = key.split(_SEPARATOR, 2)
            if int(system) < systems:
                found.setdefault(int(system), {})[role, name] = values
        return found
