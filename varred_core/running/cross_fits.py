"""What the adjustments made of a short run's own rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from varred_core.arrays import Array
from varred_core.errors import NotApplicable
from varred_core.models.integrand import Batch
from varred_core.statistics.summary import Estimate
from varred_core.techniques.technique import Learnt, Technique


@dataclass(frozen=True)
class CrossFit:
    technique: Technique
    learnt: Learnt[Estimate]
    gain: float
    """How many times it cuts the first target's variance."""


@dataclass(frozen=True)
class CrossFits:
    chosen: CrossFit | None = None
    rivals: tuple[CrossFit, ...] = ()
    """Every fit that was made, the chosen one too."""
    obstacles: Mapping[str, NotApplicable] = field(default_factory=dict)
    failures: Mapping[str, Exception] = field(default_factory=dict)


CrossFitter = Callable[[Batch, Array, Estimate], CrossFits]
"""From the rows, the label of each one's independent unit, and the unadjusted estimate."""
