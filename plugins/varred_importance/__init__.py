"""Importance sampling from a proposal that the user declares.

    E_p[f(X)] = E_q[f(X) p(X) / q(X)]

It gains most when q is near |f| p. The proposal is used as it is, so it must cover every region
where f is not zero, which is tested, and its tails must not be too thin, which the run watches
for. Kahn and Marshall (1953); Owen, Monte Carlo Theory, Methods and Examples (2013), chapter 9.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from varred_core import (
    Array,
    ChangeOfVariables,
    Chart,
    Exhibit,
    IndependentLaw,
    Integrand,
    Law,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Problem,
    ProblemError,
    Reformulation,
    Refuted,
    Segment,
    Technique,
    hookimpl,
    law_of,
)

__all__ = ["Proposal"]

_NEGLIGIBLE = 1e-7  # of the answer: a proposal may leave out this much
_TRIAL_SHARE, _FEWEST_ROWS, _MOST_ROWS = 1 / 64, 8, 512  # of the run, to test the proposal
_BUDGET_SHARE = 1 / 3  # the search for what it misses may take as many rows again
_SHOWN_ROWS = 200
_DENSITY_COST = 150.0  # nominal nanoseconds for a coordinate's two densities
_PROBES_PER_ROW, _HELD_VALUES = 64, 2**20  # a probe costs no evaluation unless it falls outside
_PROBE_SPREAD, _PROBE_REACH = 3.0, 2.5  # their product is a score with a chance of 3e-14


class Proposal:
    """A hint: the distributions to sample from instead of the named inputs."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        if not isinstance(distributions, Mapping) or not distributions:
            raise ProblemError('A Proposal maps inputs to distributions: {"x": stats.norm(3)}.')
        self.distributions = dict(distributions)
        self.laws = {
            name: law_of(given, f"The proposal for {name!r}")
            for name, given in distributions.items()
        }


class ImportanceSampling(Reformulation):
    """Sampling from a declared `Proposal`, reweighted."""

    name = "importance-sampling"
    order = 20
    tilts = True

    def test_problems(self) -> Mapping[str, tuple[Problem, float]]:
        shifted = Proposal({"z": stats.norm(3)})
        tail = Problem(lambda z: z, {"z": stats.norm()}, above=3, hints=[shifted])
        wider = Proposal({"x": stats.expon(scale=2)})
        moment = Problem(lambda x: x.prod(axis=1), {"x": stats.expon(np.zeros(2))}, hints=[wider])
        return {"tail": (tail, special.ndtr(-3)), "moment": (moment, 1.0)}

    def learn(self, pilot: Pilot) -> Learnt[Integrand]:
        proposal = next((hint for hint in pilot.hints if isinstance(hint, Proposal)), None)
        if proposal is None:
            raise NotApplicable("no Proposal is among the problem's hints")
        declaration = f"proposal for {', '.join(proposal.laws)}"
        if declaration in pilot.refuted:
            raise NotApplicable("its proposal was refuted")
        tilted = Proposed(pilot.integrand, _matched(proposal, pilot))
        affordable = min(_TRIAL_SHARE * pilot.run_size, _BUDGET_SHARE * pilot.budget, _MOST_ROWS)
        rows = max(int(affordable), _FEWEST_ROWS)
        batch = pilot.evaluate(Points.random(pilot.rng, rows, tilted.dimension), tilted)
        covered = np.abs(batch.weigh(batch.values)).mean(axis=0)
        missed = _missed(tilted, pilot, rows)
        tilted.complete = tilted.complete and missed is None
        if missed is not None and (missed > _NEGLIGIBLE * covered).any():
            share = (missed / (missed + covered))[missed > 0].max()
            raise Refuted(
                declaration,
                f"it never draws in a region that holds about {share:.2%} of the answer",
            )
        assert batch.weights is not None
        chart = Chart(
            "scatter",
            "target",
            "weight",
            batch.values[:_SHOWN_ROWS, 0].tolist(),
            batch.weights[:_SHOWN_ROWS].tolist(),
        )
        return Learnt(tilted, Exhibit(f"Sampled from the declared {declaration}.", chart=chart))


def _matched(proposal: Proposal, pilot: Pilot) -> list[tuple[Segment, Law, Law]]:
    """Each proposed input's coordinates, its own law, and its proposal."""
    inputs = {
        segment.name: (segment, segment.law) for segment in pilot.integrand.segments if segment.law
    }
    matched = []
    for name, proposed in proposal.laws.items():
        if name not in inputs:
            if pilot.reformulated or pilot.survey.systems is not None:
                raise NotApplicable(f"the input {name!r} is not drawn by itself in this plan")
            known = f"The inputs are: {', '.join(inputs)}." if inputs else "Declare the inputs."
            raise ProblemError(
                f"The Proposal names {name!r}, which is not a declared input. {known}"
            )
        segment, own = inputs[name]
        if isinstance(proposed, IndependentLaw) and proposed.shape == () and own.shape:
            proposed = proposed.repeated(own.shape)
        if proposed.size != own.size or proposed.discrete != own.discrete:
            kind = "discrete" if own.discrete else "continuous"
            raise ProblemError(f"The proposal for {name!r} must be {kind}, of shape {own.shape}.")
        if proposed.dimension != own.dimension:
            raise NotApplicable(f"the proposal for {name!r} is another kind of joint law")
        matched.append((segment, own, proposed))
    return matched


class Proposed(ChangeOfVariables):
    """Some inputs drawn from their proposals, and weighted."""

    def __init__(self, inner: Integrand, inputs: list[tuple[Segment, Law, Law]]) -> None:
        super().__init__(inner, cost=sum(_DENSITY_COST * segment.width for segment, _, _ in inputs))
        self.inputs = inputs

    def transform(self, points: Points) -> tuple[Points, Array]:
        scores, log_weights = points.normals.copy(order="K"), np.zeros(len(points))
        for segment, own, proposed in self.inputs:
            values = proposed.place(proposed.invert(points[:, segment.columns]))
            log_ratio = np.nan_to_num(
                own.log_density(values) - proposed.log_density(values), nan=-np.inf, neginf=-np.inf
            )
            # A value that the input cannot take has weight zero, and the model is not shown it.
            possible = (log_ratio > -np.inf)[:, None]
            scores[:, segment.columns] = np.where(possible, own.normal_scores(values), 0.0)
            log_weights += log_ratio
        return Points(normals=scores), np.exp(log_weights)


def _missed(tilted: Proposed, pilot: Pilot, rows: int) -> Array | None:
    """About how much of each E|f| lies where the proposal never draws; None if nowhere does.

    One coordinate of each tilted point is redrawn from a wide normal law, and the model is run
    only on those points that then fall outside the proposal's support.
    """
    count = min(_PROBES_PER_ROW * rows, _HELD_VALUES // tilted.dimension + 1)
    moved, _ = tilted.transform(Points.random(pilot.rng, count, tilted.dimension))
    scores = moved.normals
    axes = np.concatenate(
        [np.arange(tilted.dimension)[segment.columns] for segment, _, _ in tilted.inputs]
    )
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    redrawn = _PROBE_SPREAD * quantiles.clip(-_PROBE_REACH, _PROBE_REACH)
    scores[np.arange(count), pilot.rng.choice(axes, count)] = redrawn
    outside = np.zeros(count, bool)
    for segment, own, proposed in tilted.inputs:
        values = own.place(own.invert(Points(normals=scores[:, segment.columns])))
        outside |= ~(proposed.log_density(values) > -np.inf)
    if not outside.any():
        return None
    chosen = np.flatnonzero(outside)
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(rows, len(chosen))).astype(int)]
    batch = pilot.evaluate(Points(normals=scores[chosen]))
    ratios = _PROBE_SPREAD * np.exp(-(redrawn[chosen] ** 2) * (1 - _PROBE_SPREAD**-2) / 2)
    return np.asarray(
        len(axes) * outside.mean() * ratios @ np.abs(batch.weigh(batch.values)) / len(chosen)
    )


@hookimpl
def varred_techniques() -> list[Technique]:
    return [ImportanceSampling()]
