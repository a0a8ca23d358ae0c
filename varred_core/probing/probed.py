"""What the first few calls of a model show."""

from dataclasses import dataclass

from varred_core.evaluation.evaluator import Evaluator
from varred_core.models.batches import BatchMeans
from varred_core.models.declared import DeclaredModel
from varred_core.models.integrand import Batch
from varred_core.models.simulated import SimulatedModel
from varred_core.probing.repeatability.on_workers import Baseline
from varred_core.problems.problem import Problem

Model = DeclaredModel | SimulatedModel | BatchMeans

_PROBE_SHARE = 1 / 128  # of `n`
_IF_SLOW = 2  # evaluations, where there is no `n` to take a share of


@dataclass(frozen=True)
class Finding:
    """Something about the model that the report must say, under a code of docs/warnings.md."""

    code: str
    message: str
    unreliable: bool = False
    """Whether the interval cannot be trusted, so that the run is never `converged`."""


@dataclass(frozen=True)
class ProbedModel:
    problem: Problem
    model: Model
    batch: Batch
    """The rows that the first calls gave."""
    vectorized: bool
    repeatable: bool = True
    """Whether the same draws give the same output."""
    findings: tuple[Finding, ...] = ()
    replayed: bool = False
    """Whether a row has been run again by itself, and gave the same output."""
    last_row: Batch | None = None
    """Where evaluations are few: a row of `batch`, with its point, that is yet to be run again."""
    interaction: str | None = None
    """The evidence, if there is any, that a row depends on the others of its batch."""
    least_batch: int = 2
    """The size of batch that the model needs, in order to work or to show its interaction."""
    kept: tuple[str, ...] = ()
    """The names of the values that it changes and that outlive a call."""
    baselines: tuple[Baseline, ...] = ()
    """If there are such values: rows that must come out the same at the end of the run."""


def probe_allowance(evaluator: Evaluator, wanted: int = 16, share: float = _PROBE_SHARE) -> int:
    """How many of the wanted evaluations a probe may spend on a model that looks ordinary."""
    if evaluator.budget.goal.n is not None:
        wanted = min(wanted, int(evaluator.budget.goal.n * share))
    elif evaluator.price.is_slow_from_the_start():
        wanted = min(wanted, _IF_SLOW)
    return evaluator.budget.grant_pilot(wanted)
