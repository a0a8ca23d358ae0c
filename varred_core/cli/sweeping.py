"""`varred sweep`."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from varred_core import api
from varred_core.cli.consulting import Invocation
from varred_core.cli.scenario_files import read_scenarios
from varred_core.cli.terminal import Exit
from varred_core.decisions.scenarios import settings_of
from varred_core.errors import UsageError
from varred_core.problems.loading import load_unset
from varred_core.problems.parameters import assignments, literal, settable
from varred_core.problems.problem import Problem, as_problem
from varred_core.reporting.studies.study import Study
from varred_core.reporting.studies.text import print_study


def sweep(files: list[str], flags: dict[str, Any]) -> Exit:
    varied, table = flags.pop("vary") or [], flags.pop("scenarios")
    call = Invocation("sweep", files, flags)
    call.paths["--scenarios"] = table
    call.words += [word for axis in varied for word in ("--vary", axis)]
    call.words += [] if table is None else ["--scenarios", str(table)]

    def prepare() -> Callable[..., Study]:
        if len(files) == 1:
            return partial(api.sweep, *_one_model(call, varied, table), **flags)
        if varied or table:
            raise UsageError("Give several models, or one model and its scenarios; not both.")
        return partial(api.sweep, dict(zip(files, call.problems(), strict=True)), **flags)

    is_asked = any(flags[name] is not None for name in ("rtol", "atol", "indifference"))
    return call.carry_out(prepare, print_study, must_converge=is_asked)


def _one_model(
    call: Invocation, varied: list[str], table: Path | None
) -> tuple[Problem, list[dict[str, Any]]]:
    if bool(varied) == (table is not None):
        raise UsageError("Give the scenarios in one way: --vary NAME=A,B,C or --scenarios FILE.")
    axes = assignments("--vary", varied, "doctors=2,3,4")
    scenarios = settings_of({name: _values(text) for name, text in axes.items()}) if axes else []
    given, fixed = load_unset(call.files[0]), call.parameters()
    if table is not None:
        model, inputs = (given.model, given.inputs) if isinstance(given, Problem) else (given, None)
        scenarios = settings_of(read_scenarios(table, settable(model, inputs or {})))
    if both := [name for name in fixed if any(name in each for each in scenarios)]:
        raise UsageError(f"{both[0]!r} is both set and varied. Choose one.")
    # A parameter without a default needs some value before there can be a problem.
    always = {k: v for k, v in scenarios[0].items() if all(k in each for each in scenarios)}
    return call.adjusted(as_problem(given, fixed | always)), scenarios


def _values(text: str) -> list[Any]:
    """Literals between commas, which may hold commas of their own; or else words."""
    if re.search(r"\d,0\d\d\b", text):
        raise UsageError(f"--vary parts {text!r} at each comma. Write thousands with no separator.")
    if isinstance(whole := literal(f"[{text}]"), list):
        return whole
    return [literal(part) for part in text.split(",") if part.strip()]
