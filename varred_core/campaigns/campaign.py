"""Ask for runs, and be told their results."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.campaigns.ledger import MOST_RUNS, Ledger, in_turn
from varred_core.campaigns.result_files import read_results
from varred_core.campaigns.staging import points_for, report_of
from varred_core.campaigns.telling import RUN, STATUS, Told, accepted, outputs_known
from varred_core.errors import ModelError, ProblemError, UsageError
from varred_core.evaluation.goal import Goal, whole_number
from varred_core.evaluation.workers import numerical_environment
from varred_core.laws.points import Points
from varred_core.models.inputs import Inputs
from varred_core.problems.failure_policy import OTHER_CHOICES, STOP
from varred_core.problems.fingerprint import fingerprint
from varred_core.problems.problem import Problem, as_problem
from varred_core.reporting.contents import Note
from varred_core.reporting.failures import gathering
from varred_core.reporting.report import Report
from varred_core.scheduling.stages.sequences import LEAST_REPLICATES
from varred_core.tables.writing import by_element

FilePath = str | os.PathLike[str]


class Campaign:
    """Rounds of runs that are made elsewhere, and whose results come back in any order.

    Args:
        problem: with declared inputs. Its model is never called, and may be None.
        n: the most runs. A larger one than the checkpoint has extends the campaign.
        rounds: how many rounds the runs are asked in; one by default.
        rtol: ask for no further round once the half-width is within this. Likewise `atol`.
        checkpoint: the file that keeps the campaign. If it exists, `n` and `seed` may be left out.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        n: int | None = None,
        rounds: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        confidence: float = 0.95,
        seed: int | None = None,
        checkpoint: FilePath | None = None,
    ) -> None:
        self._problem = _with_random_inputs(as_problem(problem))
        self._goal = Goal.checked(rtol, atol, 1 if n is None else n, None, confidence)
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise UsageError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
        self._path = None if checkpoint is None else Path(checkpoint).absolute()
        self._held: Ledger | None = None
        n = None if n is None else whole_number("n", n, least=LEAST_REPLICATES)
        rounds = None if rounds is None else whole_number("rounds", rounds, least=1)
        seed = None if seed is None else whole_number("seed", seed, least=0)
        with self._in_turn() as (ledger, keep):
            planned = self._planned(ledger, n, rounds, seed)
            if planned is not ledger:
                keep(planned)

    def ask(self) -> list[dict[str, Any]]:
        """The runs still wanted in this round, until they are told; an empty list at the end."""
        ledger = self._ledger()
        untold = [place for place in range(len(ledger)) if place not in ledger.results]
        if not untold:
            return []
        is_between_rounds = untold[0] == len(ledger.results) and untold[0] in ledger.round_ends
        if is_between_rounds and self._goal.has_tolerance and self.report().converged:
            return []
        end = next(end for end in ledger.round_ends if end > untold[0])
        columns = {RUN: np.array(ledger.numbers), **self._asked(ledger)}
        return [
            {name: _own(values[place]) for name, values in columns.items()}
            for place in untold
            if place < end
        ]

    def tell(self, results: Iterable[Mapping[str, Any]] | FilePath) -> None:
        """Keep all these results, or none: dicts with `run` and the outputs, or a CSV file of them.

        A run that failed has NaN for an output, or the `status` "failed".
        """
        with self._in_turn() as (ledger, keep):
            ledger = self._required(ledger)
            asked, outputs = self._asked(ledger), outputs_known(self._problem, ledger)
            if isinstance(results, str | os.PathLike):
                told = read_results(Path(results), by_element(asked), outputs)
            else:
                told = list(_numbered(results))
            keep(replace(ledger, results=accepted(told, self._problem, ledger, asked)))

    def report(self) -> Report:
        """The estimate from what has been told so far."""
        ledger = self._ledger()
        if not any(ledger.results.values()):
            raise UsageError("There is no estimate yet: no successful run has been told.")
        if self._problem.on_failure == STOP and None in ledger.results.values():
            raise ModelError(f"Some runs were told as failed. {OTHER_CHOICES}")
        with numerical_environment():
            report = report_of(self._problem, ledger, replace(self._goal, n=ledger.limits[-1]))
        where = "" if self._path is None else f", checkpoint={str(self._path)!r}"
        # The runs' time is not known, and the tips are for a model that varred calls.
        command = f"Campaign(problem{where}).report()"
        warnings = [*self._outstanding(ledger), *report.warnings]
        return replace(report, efficiency=None, tips=[], command=command, warnings=warnings)

    def _outstanding(self, ledger: Ledger) -> Iterator[Note]:
        """The runs that come back last are seldom a fair sample."""
        end = next(end for end in ledger.round_ends if end > max(ledger.results))
        untold = ~np.isin(np.arange(end), list(ledger.results))
        if untold.any():
            inputs = {k: v[:end] for k, v in self._asked(ledger).items() if k != "seed"}
            yield Note(
                code="runs-outstanding",
                message=f"{untold.sum():,} of the {end:,} runs asked are not told yet. If slow "
                f"runs differ from quick ones, the estimate is biased.{gathering(untold, inputs)}",
            )

    def _planned(
        self, ledger: Ledger | None, n: int | None, rounds: int | None, seed: int | None
    ) -> Ledger:
        """The stored one, with the runs that `n` adds to it."""
        inputs = fingerprint(self._problem)["set of inputs"]
        if ledger is None and n is not None:
            seed, nowhere = secrets.randbits(32) if seed is None else seed, np.empty((0, 0))
            ledger = Ledger(seed, inputs, rounds or 1, [], [], nowhere)
        ledger = self._required(ledger)
        if ledger.inputs != inputs or seed not in (None, ledger.seed):
            raise self._changed("seed" if ledger.inputs == inputs else "set of inputs")
        limit = max(ledger.limits, default=0)
        if n is None or n == limit:
            if rounds not in (None, ledger.rounds):
                raise self._changed("number of rounds")
            return ledger
        if not limit < n <= MOST_RUNS:
            raise UsageError(f"n can be from {limit or LEAST_REPLICATES:,} to {MOST_RUNS:,} here.")
        limits, rounds, before = [*ledger.limits, n], rounds or ledger.rounds, len(ledger)
        with numerical_environment():
            added = points_for(self._problem, ledger.seed, limits)[before:]
        ends = {before + len(added) * number // rounds for number in range(1, rounds + 1)}
        return replace(
            ledger,
            rounds=rounds,
            limits=limits,
            round_ends=sorted({*ledger.round_ends, *ends} - {0}),
            uniforms=np.vstack([ledger.uniforms, added]) if before else added,
        )

    def _asked(self, ledger: Ledger) -> dict[str, Array]:
        inputs = Inputs.of(self._problem)
        return {"seed": ledger.seeds()} | inputs.place(inputs.invert(Points(ledger.uniforms)))

    def _ledger(self) -> Ledger:
        with self._in_turn() as (ledger, _):
            return self._required(ledger)

    @contextmanager
    def _in_turn(self) -> Iterator[tuple[Ledger | None, Callable[[Ledger], None]]]:
        """The ledger as it is now, and a way to replace it. Meanwhile no other process can."""
        if self._path is None:
            yield self._held, lambda ledger: setattr(self, "_held", ledger)
            return
        with in_turn(self._path) as store:
            yield Ledger.read(store), lambda ledger: store.write(ledger.entries())

    def _required(self, ledger: Ledger | None) -> Ledger:
        if ledger is None:
            where = "" if self._path is None else f" in {self._path}"
            raise UsageError(f"There is no campaign{where} yet. To begin one, ask with n (-n).")
        return ledger

    def _changed(self, what: str) -> UsageError:
        return UsageError(
            f"The campaign in {self._path} was begun with another {what}, and was left as it is. "
            "Undo the change, or name another file."
        )


def _with_random_inputs(problem: Problem) -> Problem:
    if problem.inputs is None or not Inputs.of(problem).dimension:
        raise ProblemError('A campaign needs a random input: Problem(None, {"x": stats.norm()}).')
    if problem.wants_derivatives:
        raise ProblemError("A derivative needs runs at other parameters, which no campaign asks.")
    if problem.cheaper:
        raise ProblemError("A campaign asks for runs of the full model only. Leave out cheaper.")
    if taken := problem.inputs.keys() & {RUN, STATUS}:
        raise ProblemError(f"A campaign has its own column {min(taken)!r}. Rename that input.")
    return problem


def _numbered(results: Any) -> Iterator[Told]:
    if hasattr(results, "to_dict"):  # a DataFrame
        results = results.to_dict("records")
    is_several = isinstance(results, Iterable) and not isinstance(results, Mapping)
    for number, result in enumerate(results if is_several else [results], 1):
        if not isinstance(result, Mapping):
            raise UsageError(
                f'A result is a dict, as {{"run": 7, "flow": 1.5}} is, not {result!r}.'
            )
        yield Told({str(name): value for name, value in result.items()}, f"Result {number}", {})


def _own(value: Array) -> Any:
    """A Python number, or an array of its own."""
    return value.copy() if value.ndim else value.item()
