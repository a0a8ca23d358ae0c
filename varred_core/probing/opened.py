"""What the first few calls of a model show."""

from dataclasses import dataclass

from varred_core.problems.problem import Problem
from varred_core.sampling.declared import DeclaredModel
from varred_core.sampling.integrand import Batch
from varred_core.sampling.simulated import SimulatedModel

Model = DeclaredModel | SimulatedModel


@dataclass(frozen=True)
class Finding:
    """Something about the model that the report must say, under a code of docs/warnings.md."""

    code: str
    message: str


@dataclass(frozen=True)
class Opened:
    problem: Problem
    model: Model
    batch: Batch
    """The independent rows that the first calls gave."""
    vectorized: bool
    repeatable: bool = True
    """Whether the same draws give the same output."""
    findings: tuple[Finding, ...] = ()
