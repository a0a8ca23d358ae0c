"""`varred advise` and `varred compare`."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from varred_core import api
from varred_core.cli.progress import progress_bar
from varred_core.cli.terminal import Exit, console, fail, output_to_stderr
from varred_core.errors import UsageError, VarredError
from varred_core.problems.loading import load_problems
from varred_core.problems.parameters import assignments, literal
from varred_core.problems.problem import checked_cost
from varred_core.problems.targets import parsed
from varred_core.reporting.report import Report
from varred_core.reporting.sentences import replay_command
from varred_core.reporting.text import print_report, print_warnings


def consult(command: str, files: list[str], flags: dict[str, Any]) -> Exit:
    as_json, page, address = flags.pop("json"), flags.pop("html"), flags.pop("scheduler")
    vary_seeds, targets = flags.pop("vary_seeds"), flags.pop("target") or []
    words = [command, *files, *["--vary-seeds"] * vary_seeds]
    cost = flags.pop("cost")
    words += [] if cost is None else ["--cost", str(cost)]
    words += [word for target in targets for word in ("--target", target)]
    settings = flags.pop("settings") or []
    words += [word for setting in settings for word in ("--set", setting)]

    def publish(report: Report | None) -> None:
        if report is not None:
            report = replace(report, command=replay_command(report, words))
            _print(report, as_json=as_json)
            if page is not None:
                _write_page(report, page)

    try:
        _require_writable(page, files)
        try:
            with output_to_stderr():
                texts = assignments("--set", settings, "doctors=4")
                parameters = {name: literal(text) for name, text in texts.items()}
                problems = load_problems(*files, parameters=parameters)
                if targets:
                    problems = [
                        problem.aimed_at(list(map(parsed, targets))) for problem in problems
                    ]
                for problem in problems:
                    problem.vary_seeds |= vary_seeds
                    problem.cost = checked_cost(cost) or problem.cost
                with _cluster(address) as executor, progress_bar(flags["seconds"]) as progress:
                    report = getattr(api, command)(
                        *problems, **flags, executor=executor, progress=progress
                    )
        except (VarredError, KeyboardInterrupt) as stop:
            publish(getattr(stop, "report", None))
            raise
        publish(report)
    except KeyboardInterrupt:
        return Exit.INTERRUPTED
    except VarredError as error:
        return fail(error)
    tolerance_given = flags["rtol"] is not None or flags["atol"] is not None
    return Exit.NOT_CONVERGED if tolerance_given and report.converged is False else Exit.OK


def _print(report: Report, *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(report.to_dict(), indent=2, allow_nan=False))
        print_warnings(report.warnings, console(errors=True))
    else:
        print_report(report, console(), console(errors=True))


def _require_writable(page: Path | None, files: list[str]) -> None:
    """Better to refuse now than after the run."""
    if page is None:
        return
    if page.suffix == ".py" or str(page) in files:
        raise UsageError(f"--html would overwrite the Python file {page}. Name an .html file.")
    if (
        page.is_dir()
        or not os.access(page if page.exists() else page.parent, os.W_OK)
        or not page.parent.is_dir()
    ):
        raise UsageError(
            f"--html cannot write {page}. Name a file in a folder that you can write to."
        )


def _write_page(report: Report, page: Path) -> None:
    try:
        page.write_text(report.to_html(), encoding="utf-8")
    except OSError as error:
        raise UsageError(f"--html cannot write {page}: {error.strerror}.") from None


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: install varred with its [dask] extra.") from None
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`."
        ) from None
    with client:
        yield client
