"""Run a technique many times on problems with exact answers, and judge the results."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from varred_core.api import advise
from varred_core.conformance.problems import Case, standard_cases
from varred_core.errors import UsageError, VarredError
from varred_core.reporting.report import Report
from varred_core.techniques.registry import PLAIN, Registry, as_technique
from varred_core.techniques.technique import Technique

_RUNS, _EVALUATIONS = 60, 6000
_FALSE_ALARM = 1e-4  # the chance that a sound technique fails one test


@dataclass(frozen=True)
class Finding:
    problem: str
    test: str
    passed: bool | None
    detail: str

    def __str__(self) -> str:
        mark = {True: "ok", False: "FAIL", None: "skip"}[self.passed]
        return f"{mark:5}{self.problem:9}{self.test:17}{self.detail}"


def assert_conforms(technique: str | Technique) -> None:
    """Fail unless the technique is unbiased, covers, replays and keeps within `n`."""
    __tracebackhide__ = True
    if failed := [str(each) for each in findings(technique) if each.passed is False]:
        raise AssertionError("\n".join(["The technique does not conform:", *failed]))


def findings(technique: str | Technique) -> Iterator[Finding]:
    use = technique if isinstance(technique, str) else as_technique(technique)
    cases = standard_cases()
    if use != PLAIN:
        instance = Registry().configured(use) if isinstance(use, str) else use
        cases += [Case(name, *known) for name, known in instance.test_problems().items()]
    tested = False
    for case in cases:
        try:
            found = list(_examine(case, use))
        except UsageError as obstacle:
            found = [Finding(case.name, "applies", None, str(obstacle))]
        except VarredError as error:
            found = [Finding(case.name, "runs", False, str(error).splitlines()[-1])]
        tested |= found[0].passed is not None
        yield from found
    if not tested:
        yield Finding(
            "any", "applies", False, "it applies to no problem; give it some in test_problems()"
        )


def _examine(case: Case, use: str | Technique) -> Iterator[Finding]:
    def run(seed: int) -> Report:
        return advise(case.problem, use=[use], n=_EVALUATIONS, seed=seed)

    first = run(0)
    if first.plan == [PLAIN] != [use]:
        yield Finding(case.name, "applies", None, first.reason)
        return
    reports = [first, *map(run, range(1, _RUNS))]
    yield _unbiasedness(case, reports)
    yield _coverage(case, reports)
    again = advise(case.problem, **{**first.replay, "use": [use]})
    same = (again.estimate, again.interval) == (first.estimate, first.interval)
    yield Finding(
        case.name,
        "reproducibility",
        same,
        "a replay gives " + ("the same answer" if same else "another answer"),
    )
    yield _budget(case, use)


def _unbiasedness(case: Case, reports: list[Report]) -> Finding:
    errors = np.array([each.estimate for each in reports], float) - case.truth
    score = errors.mean() / (stats.sem(errors) + 1e-9 * abs(case.truth))
    passed = abs(score) < stats.t.isf(_FALSE_ALARM / 2, len(errors) - 1)
    return Finding(
        case.name, "unbiasedness", bool(passed), f"the mean error is {score:+.1f} standard errors"
    )


def _coverage(case: Case, reports: list[Report]) -> Finding:
    intervals = [each.interval or [np.nan, np.nan] for each in reports]
    covered = sum(low <= case.truth <= high for low, high in intervals)
    passed = stats.binom.cdf(covered, len(reports), 0.95) > _FALSE_ALARM
    return Finding(
        case.name, "coverage", bool(passed), f"{covered} of {len(reports)} 95% intervals cover"
    )


def _budget(case: Case, use: str | Technique) -> Finding:
    """Count the model's rows from outside, at sizes that fit no block or pair evenly."""
    original, rows = case.problem, [0]

    def count(result: Any) -> Any:
        rows[0] += np.size(next(iter(result.values())) if isinstance(result, dict) else result)
        return result

    counted = copy.copy(original)
    counted.model = functools.wraps(original.model)(lambda *a, **k: count(original.model(*a, **k)))
    for n in (7, 201, 3001):
        rows[0] = 0
        reported = advise(counted, use=[use], n=n, seed=0).evaluations
        if max(rows[0], reported) > n:
            return Finding(
                case.name, "budget", False, f"{max(rows[0], reported)} evaluations at n={n}"
            )
    return Finding(case.name, "budget", True, "never more than n evaluations")
