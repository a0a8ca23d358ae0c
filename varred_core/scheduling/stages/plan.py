"""A plan: reformulations, at most one design and at most one adjustment, ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from varred_core.arrays import Array, stacked
from varred_core.models.integrand import Batch, Integrand
from varred_core.statistics.summary import Summary
from varred_core.techniques.parts import Adjusted, Estimator, Exhibit, Sampler, SequenceSampler
from varred_core.techniques.registry import PLAIN
from varred_core.techniques.technique import Learnt, Technique

Recipe = tuple[Technique, ...]
"""Techniques, in the order in which they apply."""


@dataclass(frozen=True, eq=False)
class Folds:
    """An adjustment that was fitted to rows. Of k estimators, unit u gets number u modulo k."""

    estimators: tuple[Estimator, ...]
    base: "Plan"
    """The plan without it, which a target keeps if the fit does it no good."""
    forced: bool
    rows: int = 0
    """How many of the stage's own rows it was fitted to."""
    sharing: Array | float = 0.0
    """The variance that the folds add to those rows' by learning from each other, as a share."""
    units: Array | None = None
    """The labels that those rows had then."""
    leads: Array | None = None
    """If it models the outputs: for each column, the one that decides whether it is used."""

    def adjust(self, batch: Batch, units: Array, rng: np.random.Generator) -> Adjusted:
        folds = units % len(self.estimators)
        if not np.ptp(folds):
            return self.estimators[int(folds[0])].adjust(batch, rng)
        parts = [
            self.estimators[fold].adjust(batch[np.flatnonzero(folds == fold)], rng)
            for fold in np.unique(folds)
        ]
        return in_order(parts, folds)


def in_order(parts: list[Adjusted], folds: Array) -> Adjusted:
    """The rows of each fold in turn, put back in the order of their labels."""
    values = np.concatenate([part.values for part in parts])
    shared = [name for name in parts[0].checks if all(name in part.checks for part in parts)]
    checks = {name: np.concatenate([part.checks[name] for part in parts]) for name in shared}
    joined = Adjusted(values, stacked(parts, "controls"), checks=checks)
    return reordered(joined, np.argsort(np.argsort(folds, kind="stable")))


def reordered(rows: Adjusted, order: Array) -> Adjusted:
    controls = None if rows.controls is None else rows.controls[order]
    checks = {name: columns[order] for name, columns in rows.checks.items()}
    return Adjusted(rows.values[order], controls, checks=checks)


@dataclass(frozen=True, eq=False)
class Plan:
    integrand: Integrand
    techniques: Recipe = ()
    sampler: Sampler | SequenceSampler | None = None
    estimator: Estimator | None = None
    folds: Folds | None = None
    """Set if the estimator was fitted to rows. It is then the first of these."""
    exhibits: tuple[tuple[str, Exhibit | Callable[[Summary], Exhibit]], ...] = ()
    rests_on: tuple[str, ...] = ()
    resting: tuple[str, ...] = ()
    """The techniques that rest on those declarations."""
    timed: tuple[str, ...] = ()
    """The techniques whose settings the clock decided."""
    keeps_points: bool = False
    """Whether its rows must show their points even if neither part reads them."""

    @property
    def names(self) -> list[str]:
        return names_of(self.techniques)

    @property
    def unfitted(self) -> "Plan":
        """The plan without any adjustment that was fitted to its stage's own rows."""
        return self.folds.base if self.folds and self.folds.rows else self

    @property
    def uses_points(self) -> bool:
        reads_draws = self.estimator is not None and self.estimator.reads_draws
        return self.sampler is not None or reads_draws or self.keeps_points

    @property
    def reads_rng(self) -> bool:
        is_fixed = isinstance(self.sampler, SequenceSampler) and not self.sampler.reads_rng
        return not is_fixed or self.integrand.reads_rng or self.estimator is not None

    @property
    def strata(self) -> Array:
        """The probabilities of its strata, whichever part defines them."""
        for part in (self.estimator, self.sampler):
            if (probabilities := getattr(part, "probabilities", None)) is not None:
                return np.asarray(probabilities)
        return np.ones(1)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds per row."""
        inversion = self.integrand.inversion_cost if self.uses_points else 0.0
        design = self.sampler.cost if isinstance(self.sampler, Sampler) else 0.0
        adjustment = self.estimator.cost if self.estimator else 0.0
        return self.integrand.cost + inversion + design + adjustment

    def crediting(self, technique: Technique, learnt: Learnt[object]) -> "Plan":
        """The plan with one more technique named, with its exhibit and what it rests on."""
        shown = ((technique.name, learnt.exhibit),) if learnt.exhibit else ()
        return replace(
            self,
            techniques=(*self.techniques, technique),
            exhibits=self.exhibits + shown,
            rests_on=self.rests_on + learnt.rests_on,
            resting=self.resting + ((technique.name,) if learnt.rests_on else ()),
        )


def names_of(techniques: Recipe) -> list[str]:
    return [technique.name for technique in techniques] or [PLAIN]
