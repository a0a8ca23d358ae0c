"""What the commands that run a model share; and `varred advise` and `varred compare`."""

import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console

from varred_core import api
from varred_core.cli.debugging import debug
from varred_core.cli.progress import progress_bar
from varred_core.cli.terminal import Exit, console, fail, output_to_stderr
from varred_core.errors import UsageError, VarredError
from varred_core.problems.failure_policy import parsed_policy
from varred_core.problems.loading import load_problems
from varred_core.problems.parameters import assignments, literal
from varred_core.problems.problem import Problem, checked_cost
from varred_core.problems.targets import parsed
from varred_core.problems.versions import parsed_version
from varred_core.reporting.report import Report
from varred_core.reporting.sentences import replay_command
from varred_core.reporting.studies.study import Study
from varred_core.reporting.text import print_report, print_warnings

Answer = TypeVar("Answer", Report, Study)


class Invocation:
    """Takes out of `flags` those that are the command line's own, and leaves the library's."""

    def __init__(self, command: str, files: list[str], flags: dict[str, Any]) -> None:
        self.files, self._seconds = files, flags["seconds"]
        self._as_json, self._page = flags.pop("json"), flags.pop("html")
        self.paths = {
            "--html": self._page,
            "--rows": flags.get("rows"),
            "--checkpoint": flags.get("checkpoint"),
        }
        """The files that it is given besides the models, by their flags."""
        self._address, self._cost = flags.pop("scheduler"), flags.pop("cost")
        self._vary_seeds = flags.pop("vary_seeds")
        self._on_failure, self._debugs = flags.pop("on_failure"), flags.pop("debug")
        self._targets, self._settings = flags.pop("target") or [], flags.pop("settings") or []
        self._versions, self._size = flags.pop("cheaper", None) or [], flags.pop("size", None)
        self.words = [command, *files, *["--vary-seeds"] * self._vary_seeds]
        """How its replay begins."""
        self.words += [] if self._cost is None else ["--cost", str(self._cost)]
        self.words += [] if self._on_failure is None else ["--on-failure", self._on_failure]
        self.words += [word for target in self._targets for word in ("--target", target)]
        self.words += [word for setting in self._settings for word in ("--set", setting)]
        self.words += [word for version in self._versions for word in ("--cheaper", version)]
        self.words += [] if self._size is None else ["--size", self._size]

    def parameters(self) -> dict[str, Any]:
        texts = assignments("--set", self._settings, "doctors=4")
        return {name: literal(text) for name, text in texts.items()}

    def adjusted(self, problem: Problem) -> Problem:
        if self._targets:
            problem = problem.aimed_at(list(map(parsed, self._targets)))
        if self._size not in (None, problem.size):
            problem = problem.with_size(self._size)
        if self._versions:
            problem = problem.with_cheaper(list(map(parsed_version, self._versions)))
        problem.vary_seeds |= self._vary_seeds
        problem.cost = checked_cost(self._cost) or problem.cost
        if self._on_failure is not None:
            problem.on_failure = parsed_policy(self._on_failure)
        return problem

    def problems(self) -> list[Problem]:
        problems = load_problems(*self.files, parameters=self.parameters())
        for problem, file in zip(problems, self.files, strict=True):
            problem.source = file
        return [*map(self.adjusted, problems)]

    def carry_out(
        self,
        prepare: Callable[[], Callable[..., Answer]],
        show: Callable[[Answer, Console, Console], None],
        *,
        must_converge: bool,
    ) -> Exit:
        """`prepare` loads the user's files, and gives the call that lacks only its means."""
        try:
            _require_writable(self._page, self.files)
            _require_distinct(self.paths)
            try:
                with output_to_stderr():
                    call = prepare()
                    with _cluster(self._address) as executor, progress_bar(self._seconds) as bar:
                        answer = call(executor=executor, progress=bar)
            except (VarredError, KeyboardInterrupt) as stop:
                if (so_far := getattr(stop, "report", None)) is not None:
                    self._publish(so_far, show)
                raise
            self._publish(answer, show)
        except KeyboardInterrupt:
            return Exit.INTERRUPTED
        except VarredError as error:
            if self._debugs:
                debug(error)
            return fail(error)
        return Exit.NOT_CONVERGED if must_converge and answer.converged is False else Exit.OK

    def _publish(self, answer: Answer, show: Callable[[Answer, Console, Console], None]) -> None:
        answer = replace(answer, command=replay_command(answer.replay, self.words))
        if self._as_json:
            print(json.dumps(answer.to_dict(), indent=2, allow_nan=False))
            print_warnings(answer.warnings, console(errors=True))
        else:
            show(answer, console(), console(errors=True))
        if self._page is not None:
            _write_page(answer, self._page)


def consult(command: str, files: list[str], flags: dict[str, Any]) -> Exit:
    invocation = Invocation(command, files, flags)

    def prepare() -> Callable[..., Report]:
        return partial(getattr(api, command), *invocation.problems(), **flags)

    tolerance_given = flags["rtol"] is not None or flags["atol"] is not None
    return invocation.carry_out(prepare, print_report, must_converge=tolerance_given)


def _require_distinct(paths: dict[str, Path | None]) -> None:
    flags: dict[Path, str] = {}
    for flag, path in paths.items():
        if path is not None and (other := flags.setdefault(Path(path).resolve(), flag)) != flag:
            raise UsageError(
                f"{other} would overwrite {path}, which {flag} names too. Name another file."
            )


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


def _write_page(report: Report | Study, page: Path) -> None:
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
