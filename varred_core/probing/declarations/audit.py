"""Test what the user declared against plain rows of the model."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array, is_binary
from varred_core.errors import NotApplicable, Refuted
from varred_core.evaluation.budget import PILOT_SHARE
from varred_core.evaluation.evaluator import Evaluator
from varred_core.laws.points import Points
from varred_core.models.integrand import Batch, Integrand
from varred_core.models.simulated import GivenAuxiliary
from varred_core.models.variables import Variable, declaration_name
from varred_core.probing.survey import Survey
from varred_core.statistics import evidence

_SUSPICIOUS = 2.6  # a true declaration scores this once in 100 tests, and then gets more rows
_LEAST_ROWS, _MOST_ROWS = 64, 8192
_MOST_NOTICED = 256  # rows that are spent on the tests even where each one is dear
_SHARE_OF_RUN = 1 / 12
_SHARE_OF_PILOTS = 0.7
_LEAST_TO_TEST = 8
_UNSEEN_ROWS = 12  # a region of chance 12 / n is missed by n rows once in 160,000 samples
_STAND_INS = "sample_given", "conditional_mean"
Score = tuple[float, str]
"""The strength of the evidence against a declaration, and what it consists of."""


@dataclass(frozen=True)
class Audit:
    survey: Survey
    evaluator: Evaluator
    part_of_room: float

    def surviving(self, variables: list[Variable]) -> tuple[list[Variable], list[Refuted]]:
        """The variables, less what the model contradicts. A doubt is followed up with more rows."""
        tests = [(at, *test) for at, known in enumerate(variables) for test in self._tests(known)]
        if tests:
            self._take_rows(1 + sum(keyword in _STAND_INS for _, keyword, _ in tests))
        variables, refuted = list(variables), []
        for at, keyword, test in tests:
            if keyword == "sample_given" and variables[at].given is None:
                continue  # it fell with the distribution
            declaration = declaration_name(keyword, variables[at].label)
            try:
                score, found = test(variables[at])
            except NotApplicable:  # what cannot be tested is not used
                variables[at] = variables[at].without(declaration)
                continue
            suspicious = _SUSPICIOUS < score <= evidence.REFUTES
            if suspicious and self.survey.grow(4 * len(self.survey), 1 / 2):
                score, found = test(variables[at])
            if score > evidence.REFUTES:
                refuted.append(Refuted(declaration, found))
                variables[at] = variables[at].without(declaration)
        return variables, refuted

    def _take_rows(self, calls_each: int) -> None:
        room = _SHARE_OF_PILOTS * self.part_of_room * self.evaluator.budget.left(PILOT_SHARE)
        affordable = (room + len(self.survey)) / calls_each
        self.survey.grow(min(_LEAST_ROWS, affordable))
        most = np.clip(self.survey.spare(_SHARE_OF_RUN), _MOST_NOTICED, _MOST_ROWS)
        self.survey.grow(min(self.survey.rows_needed() * _SHARE_OF_RUN, most, affordable))

    def _tests(self, variable: Variable) -> Iterator[tuple[str, Callable[[Variable], Score]]]:
        if variable.declared_mean is not None:
            yield "mean", self._mean
        if variable.laws is not None and not variable.is_input:
            yield "distribution", self._distribution
        if isinstance(variable.given, GivenAuxiliary):
            yield "sample_given", self._sample_given
        if variable.conditional_mean is not None:
            yield "conditional_mean", self._conditional_mean
        if variable.sampled is not None:
            yield "sample", self._sample

    def _mean(self, variable: Variable) -> Score:
        assert variable.declared_mean is not None
        scores = []
        for values, mean in zip(
            variable.values(self.survey.batch).T, variable.declared_mean, strict=True
        ):
            unseen = (
                _UNSEEN_ROWS * (np.ptp(values) or max(abs(mean), 1.0)) / len(values)
                if _is_sparse(values)
                else 0
            )
            score = evidence.zero_mean(values - mean, unseen + 1e-9 * abs(mean))
            scores.append((score, f"it is {mean:.6g}, but {_average(values)}"))
        return _worst(scores)

    def _distribution(self, variable: Variable) -> Score:
        assert variable.laws is not None
        columns, scores, cells = variable.values(self.survey.batch).T, [], []
        for values, law in zip(columns, variable.laws, strict=True):
            possible = law.log_density(values[:, None]) > -np.inf
            if law.discrete and not possible.all():
                return np.inf, f"the model gave {values[~possible][0]:.6g}, which that law cannot"
            edges, levels = law.partition(16)
            cells.append((edges.searchsorted(values), np.diff(levels, prepend=0, append=1)))
            shares = (
                f"{len(values):,} rows of the model do not fall as it says ({_average(values)})"
            )
            scores.append((_cell_counts(*cells[-1]), shares))
            # The mean rank shows a small shift sooner than the counts do, whatever the tails.
            middles = np.cumsum(cells[-1][1]) - cells[-1][1] / 2
            spread = np.sqrt(cells[-1][1] @ (middles - 0.5) ** 2 * len(values))
            shift = abs((middles[cells[-1][0]] - 0.5).sum())
            scores.append((shift / np.sqrt(spread**2 + shift / 3 + 1e-300), shares))
        if variable.independent:
            for (a, a_shares), (b, b_shares) in itertools.pairwise(cells):
                score = _cell_counts(a * len(b_shares) + b, np.outer(a_shares, b_shares).ravel())
                scores.append((score - 1, "its elements are not independent in the model"))
        return _worst(scores)

    def _sample_given(self, variable: Variable) -> Score:
        given = variable.given
        assert isinstance(given, GivenAuxiliary)
        rows = self._affordable_rows()
        if rows < _LEAST_TO_TEST:
            return 0.0, ""
        laws = given.auxiliary.laws.values()
        arguments = (
            argument[:rows].reshape(rows, -1) for argument in variable.arguments(self.survey.batch)
        )
        scores = [law.normal_scores(values) for law, values in zip(laws, arguments, strict=True)]
        rest = self.evaluator.rng("audit").standard_normal((rows, given.simulation.dimension))
        stand_in = self.evaluator.evaluate(given, Points(normals=np.hstack([*scores, rest])))
        return self._agreement(variable, stand_in.values, exact=False)

    def _conditional_mean(self, variable: Variable) -> Score:
        rows = self._affordable_rows()
        if rows < _LEAST_TO_TEST:
            return 0.0, ""
        at = Points(normals=variable.values(self.survey.batch)[:rows])
        means = self.evaluator.evaluate(_AtValues(variable, self.survey.batch), at)
        return self._agreement(variable, means.values, exact=True)

    def _sample(self, variable: Variable) -> Score:
        if len(self.survey) < _LEAST_TO_TEST:
            return 0.0, ""
        ours, theirs = variable.values(self.survey.batch), variable.values(self._drawn(variable))
        rng = self.evaluator.rng("ties")
        return _worst(
            [
                (max(evidence.same_law(a, b), evidence.same_ranks(a, b, rng)), unlike_draws(a, b))
                for a, b in zip(ours[: len(theirs)].T, theirs.T, strict=True)
            ]
        )

    def _drawn(self, variable: Variable) -> Batch:
        """As many rows of its `sample` as the survey has, unless they would take up `seconds`."""
        assert variable.sampled is not None
        budget, rows = self.evaluator.budget, len(self.survey)
        if budget.goal.seconds is not None:
            pace = self.evaluator.sample(variable.sampled, _LEAST_TO_TEST)[1] / _LEAST_TO_TEST
            rows = max(budget.grant(rows, PILOT_SHARE / 2, pace), _LEAST_TO_TEST)
        return self.evaluator.sample(variable.sampled, rows)[0]

    def _affordable_rows(self) -> int:
        return self.evaluator.budget.grant_pilot(
            min(len(self.survey), 0.45 * self.evaluator.budget.left(PILOT_SHARE))
        )

    def _agreement(self, variable: Variable, claimed: Array, *, exact: bool) -> Score:
        """Compare a stand-in with the model, overall and in ranges of the auxiliary."""
        rows, scores = len(claimed), []
        for where, region in _regions(variable.label, variable.values(self.survey.batch)[:rows]):
            for model, claim in zip(self.survey.batch.values[:rows].T, claimed.T, strict=True):
                if exact and is_binary(model) and model.any():
                    score = evidence.event_count(model[region].sum(), claim[region])
                else:
                    size = np.ptp(model) or max(abs(model[0]), 1.0)
                    sparse = _is_sparse(model[region]) or (not exact and _is_sparse(claim[region]))
                    unseen = _UNSEEN_ROWS * size / region.sum() if sparse else 0.0
                    slack = unseen + 1e-7 * size + 1e-14 * abs(model[0])
                    score = evidence.zero_mean(model[region] - claim[region], slack)
                found = f"{where}it gives {claim[region].mean():.6g}, but {_average(model[region])}"
                scores.append((score, found))
        return _worst(scores)


class _AtValues(Integrand):
    """A conditional mean at given values of its auxiliary, in a form that workers can run."""

    def __init__(self, variable: Variable, like: Batch) -> None:
        self._variable = variable
        self._examples = [argument[:1] for argument in variable.arguments(like)]
        self.dimension = sum(example.size for example in self._examples)
        self.cost = variable.callback_cost

    def evaluate(self, points: Points, rng: np.random.Generator) -> Batch:
        assert self._variable.conditional_mean is not None
        parts = np.hsplit(
            points.normals, np.cumsum([example.size for example in self._examples])[:-1]
        )
        pairs = zip(parts, self._examples, strict=True)
        arguments = [part.reshape(-1, *like.shape[1:]).astype(like.dtype) for part, like in pairs]
        return Batch(self._variable.conditional_mean(arguments))


def unlike_draws(own: Array, sampled: Array) -> str:
    return (
        f"{len(sampled):,} of its draws have mean {sampled.mean():.4g} and spread "
        f"{sampled.std():.4g}, and {len(own):,} of the model's {own.mean():.4g} and {own.std():.4g}"
    )


def _regions(label: str, values: Array) -> Iterator[tuple[str, Array]]:
    yield "", np.ones(len(values), bool)
    for index, column in enumerate(values.T[:8]):
        name = label if values.shape[1] == 1 else f"element {index} of {label}"
        for edge in np.unique(np.quantile(column, [0.08, 0.5, 0.9], method="lower")):
            for sign, region in (("<=", column <= edge), (">", column > edge)):
                if 30 <= region.sum() < 0.75 * len(column):
                    yield f"where {name} {sign} {edge:.4g} ", region


def _is_sparse(values: Array) -> bool:
    """Whether nearly all values are the same, so that the sample's spread means little."""
    return int((values != np.median(values)).sum()) < 20


def _cell_counts(cells: Array, probabilities: Array) -> float:
    return evidence.counts(np.bincount(cells, minlength=len(probabilities)), probabilities)


def _average(values: Array) -> str:
    error = values.std() / np.sqrt(len(values))
    return f"the model averages {values.mean():.6g} +/- {error:.2g} in {len(values):,} rows"


def _worst(scores: list[Score]) -> Score:
    """The highest score, lowered for the number of tries that it had."""
    score, found = max(scores)
    return float(np.sqrt(max(score**2 - np.log(len(scores)), 0))), found
