"""`varred ask` and `varred tell`."""

import csv
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.campaigns.campaign import Campaign
from varred_core.cli.consulting import Invocation
from varred_core.cli.terminal import Exit, console, fail, output_to_stderr
from varred_core.errors import VarredError
from varred_core.reporting.report import Report
from varred_core.reporting.text import print_report
from varred_core.tables.writing import as_text, by_element

_FOR_A_MODEL = dict.fromkeys(["seconds", "scheduler", "cost", "json", "html", "target"]) | {
    "vary_seeds": False,
    "debug": False,
}
"""The flags of `advise` that one or both of these commands lack."""


def ask(file: str, given: dict[str, Any]) -> Exit:
    invocation, flags = _invocation("ask", [file], given)
    try:
        with output_to_stderr():
            (problem,) = invocation.problems()
            runs = Campaign(problem, **flags).ask()
    except VarredError as error:
        return fail(error)
    shapes = {"run": (), "seed": ()} | {name: law.shape for name, law in problem.laws().items()}
    columns = by_element(
        {name: np.reshape([run[name] for run in runs], (-1, *shapes[name])) for name in shapes}
    )
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))
    return Exit.OK


def tell(file: str, results: list[Path], given: dict[str, Any]) -> Exit:
    invocation, flags = _invocation("tell", [file], given)
    shown = {name: value for name, value in flags.items() if value is not None}
    replay = shown | {"checkpoint": str(flags["checkpoint"])}

    def prepare() -> Callable[..., Report]:
        campaign = Campaign(*invocation.problems(), **flags)
        for path in results:
            campaign.tell(path)
            console(errors=True).print(f"The results in {path} are kept.", soft_wrap=True)
        return lambda **means: replace(campaign.report(), replay=replay)

    return invocation.carry_out(prepare, print_report, must_converge=False)


def _invocation(
    command: str, files: list[str], given: dict[str, Any]
) -> tuple[Invocation, dict[str, Any]]:
    """With the flags that are left for `Campaign`."""
    flags = _FOR_A_MODEL | given
    invocation = Invocation(command, files, flags)
    del flags["seconds"]
    return invocation, flags
