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


def renumbered(record: Mapping[str, Array], numbers: Sequence[int]) -> dict[str, Array]:
    """A record whose systems are known by these numbers, and no longer by their places."""
    parts = ((*key.partition(_SEPARATOR), values) for key, values in record.items())
    return {f"{numbers[int(place)]}{gap}{rest}": values for place, gap, rest, values in parts}


@dataclass(frozen=True)
class RunRecords:
    """The part of a batch that goes into a table."""

    record: Mapping[str, Array]
    rows: int
    weights: Array | None
    strata: Array | None
    failed: Array | None
    """(n, systems), in the order of the record."""

    @classmethod
    def of(cls, batch: Batch, strata: Array | None = None) -> "RunRecords":
        """Where a stand-in ran in place of the model, its values are all there is to show."""
        record = batch.record or recorded(OUTPUT, {"term": batch.values})
        failed = None if batch.failures is None else batch.failures != b""
        return cls(record, len(batch), batch.weights, strata, failed)

    def columns(self) -> dict[int, dict[tuple[str, str], Array]]:
        """For each system, its arrays by role and name."""
        found: dict[int, dict[tuple[str, str], Array]] = {}
        for key, values in self.record.items():
            system, role, name = key.split(_SEPARATOR, 2)
            found.setdefault(int(system), {})[role, name] = values
        return found
