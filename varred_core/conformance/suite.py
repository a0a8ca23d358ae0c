"""Run a technique many times on problems with exact answers, and judge the results."""

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from varred_core.api import advise
from varred_core.conformance.calibration import FALSE_ALARM, Calibration
from varred_core.conformance.problems import Case, standard_cases
from varred_core.errors import UsageError, VarredError
from varred_core.reporting.report import Report
from varred_core.techniques.registry import PLAIN, Registry, as_technique
from varred_core.techniques.technique import Technique

_RUNS_IN_ALL = 240  # enough to fail intervals that cover 85% of the time, nine times in ten
_LEAST_RUNS = 40  # on each problem
_AWKWARD_BUDGETS = 7, 201, 3001  # they fit no block or pair evenly
_LONG_RUN, _LONG_RUNS = 20_011, 3  # more rows than a stage keeps whole
_WIDER = 1.25  # what a median of three half-widths can be off by
_ROUNDING = 1e-9  # of the exact answer


@dataclass(frozen=True)
class Verdict:
    problem: str
    test: str
    passed: bool | None
    detail: str

    def __str__(self) -> str:
        mark = {True: "ok", False: "FAIL", None: "skip"}[self.passed]
        return f"{mark:5}{self.problem:9}{self.test:17}{self.detail}"


def assert_conforms(technique: str | Technique) -> None:
    """Fail unless the technique is unbiased, replays, keeps within `n` and has sound intervals."""
    __tracebackhide__ = True
    if failed := [str(verdict) for verdict in verdicts(technique) if verdict.passed is False]:
        raise AssertionError("\n".join(["The technique does not conform:", *failed]))


def verdicts(technique: str | Technique) -> Iterator[Verdict]:
    use = technique if isinstance(technique, str) else as_technique(technique)
    cases = standard_cases()
    if use != PLAIN:
        instance = Registry().configured(use) if isinstance(use, str) else use
        cases += [Case(name, *known) for name, known in instance.test_problems().items()]
    obstacles = [_obstacle(case, use) for case in cases]
    yield from filter(None, obstacles)
    cases = [case for case, obstacle in zip(cases, obstacles, strict=True) if obstacle is None]
    if all(obstacle is not None and obstacle.passed is None for obstacle in obstacles):
        advice = "it applies to no problem; give it some in test_problems()"
        yield Verdict("any", "applies", False, advice)
    calibrations = []
    for case in cases:
        runs = max(_LEAST_RUNS, math.ceil(_RUNS_IN_ALL / len(cases)))
        try:
            reports = [_run(case, use, seed) for seed in range(runs)]
            calibrations.append(_calibration(case, reports))
            yield _unbiasedness(case, reports)
            yield _coverage(case.name, calibrations[-1])
            yield _reproducibility(case, use, reports[0])
            yield _budget(case, use)
            yield _larger_budget(case, use, reports)
        except VarredError as error:
            yield _failure(case, error)
    if calibrations:
        joint = Calibration.joint(calibrations)
        yield _coverage("all", joint)
        yield _width("all", joint)


def _run(case: Case, use: str | Technique, seed: int) -> Report:
    return advise(case.problem, use=[use], n=case.evaluations, seed=seed)


def _obstacle(case: Case, use: str | Technique) -> Verdict | None:
    """Why the technique cannot be tested on this problem, if it cannot."""
    try:
        report = _run(case, use, 0)
    except VarredError as error:
        return _failure(case, error)
    fell_back = report.plan == [PLAIN] != [use]
    return Verdict(case.name, "applies", None, report.reason) if fell_back else None


def _failure(case: Case, error: VarredError) -> Verdict:
    if isinstance(error, UsageError):
        return Verdict(case.name, "applies", None, str(error))
    return Verdict(case.name, "runs", False, str(error).splitlines()[-1])


def _unbiasedness(case: Case, reports: list[Report]) -> Verdict:
    errors = np.array([report.estimate for report in reports], float) - case.truth
    score = errors.mean() / (stats.sem(errors) + _ROUNDING * abs(case.truth))
    passed = abs(score) < stats.t.isf(FALSE_ALARM / 2, len(errors) - 1)
    return Verdict(
        case.name, "unbiasedness", bool(passed), f"the mean error is {score:+.1f} standard errors"
    )


def _calibration(case: Case, reports: list[Report]) -> Calibration:
    estimates = np.array([report.estimate for report in reports], float)
    intervals = np.array([report.interval or [np.nan, np.nan] for report in reports])
    return Calibration.of(estimates, intervals, case.truth)


def _coverage(problem: str, found: Calibration) -> Verdict:
    detail = f"{found.covered} of {found.runs} 95% intervals cover"
    return Verdict(problem, "coverage", not found.is_too_narrow, detail)


def _width(problem: str, found: Calibration) -> Verdict:
    detail = f"the half-width is {found.width:.2g} times the true error, where 2 is ideal"
    return Verdict(problem, "width", not found.is_too_wide, detail)


def _larger_budget(case: Case, use: str | Technique, reports: list[Report]) -> Verdict:
    """A much larger budget must be kept to, give no wider an interval, and still be right."""
    longer = [_run(replace(case, evaluations=_LONG_RUN), use, seed) for seed in range(_LONG_RUNS)]
    before, after = (
        np.median([np.ptp(each.interval or np.nan) for each in runs]) for runs in (reports, longer)
    )
    error = np.median([abs((report.estimate or 0) - case.truth) for report in longer])
    is_right = error <= after + _ROUNDING * abs(case.truth)
    kept_to = max(report.evaluations for report in longer) <= _LONG_RUN
    detail = (
        f"at n={_LONG_RUN:,} the interval is {after / before:.2g} times as wide"
        + ", and misses" * (not is_right)
    )
    passed = kept_to and is_right and after <= _WIDER * before
    return Verdict(case.name, "larger budget", bool(passed), detail)


def _reproducibility(case: Case, use: str | Technique, first: Report) -> Verdict:
    again = advise(case.problem, **{**first.replay, "use": [use]})
    same = (again.estimate, again.interval) == (first.estimate, first.interval)
    detail = "a replay gives " + ("the same answer" if same else "another answer")
    return Verdict(case.name, "reproducibility", same, detail)


def _budget(case: Case, use: str | Technique) -> Verdict:
    """Count the model's rows from outside."""
    original, rows = case.problem, [0]

    def count(result: Any) -> Any:
        rows[0] += np.size(next(iter(result.values())) if isinstance(result, dict) else result)
        return result

    counted = copy.copy(original)
    counted.model = functools.wraps(original.model)(lambda *a, **k: count(original.model(*a, **k)))
    for n in _AWKWARD_BUDGETS:
        rows[0] = 0
        reported = advise(counted, use=[use], n=n, seed=0).evaluations
        if max(rows[0], reported) > n:
            return Verdict(
                case.name, "budget", False, f"{max(rows[0], reported)} evaluations at n={n}"
            )
    return Verdict(case.name, "budget", True, "never more than n evaluations")
