"""What the versions did in a run, for its report."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from varred_core.arrays import Array
from varred_core.scheduling.stages.reading import Reading


@dataclass(frozen=True)
class Part:
    """One version's. The fields are the keys of its row in the report."""

    name: str
    cost: float
    runs: int
    correlation: float | None
    plan: list[str] | None = None
    """Of its term: itself less the next version that was kept."""
    gain: float | None = None
    """How many times larger the squared error was forecast to be without it."""
    dropped: str | None = None
    failed: float | None = None
    """The share of its term's rows in which it failed."""


@dataclass(frozen=True)
class Story:
    parts: list[Part]
    """The full model's, and then from the dearest down."""
    outputs: Array | None = None
    """(piloted versions, rows): the first output, in the pilot."""
    costs: Array | None = None
    """Of those."""
    is_timed: bool = False
    reading: Reading | None = None
    """None if the full model went on by itself."""
    history: Mapping[int, float] = field(default_factory=dict)
    """The first column's standard error after each round, by the cost so far."""
