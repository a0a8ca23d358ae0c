"""Check results against what was asked and what is known, before any of them is kept."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.campaigns.ledger import Ledger, Result
from varred_core.errors import ModelError, UsageError
from varred_core.problems.failure_policy import OTHER_CHOICES, STOP
from varred_core.problems.problem import Problem
from varred_core.tables.writing import by_element

RUN, STATUS, FAILED = "run", "status", "failed"
_SUCCEEDED = "", "ok", "success", "done", "completed", "none", "nan"  # the last two: an empty cell

_SINGLE_PRECISION = 1e-6
_RESAVED = 1e-9  # a spreadsheet writes ten digits or more of a result that it was given


@dataclass(frozen=True)
class Told:
    """One run's result, as it was given."""

    values: Mapping[str, Any]
    where: str
    columns: Mapping[str, int]
    """In a file, the column of each name."""

    def error(self, name: str, message: str) -> UsageError:
        column = f", column {self.columns[name]}" if name in self.columns else ""
        return UsageError(f"{self.where}{column} ({name}): {message} Nothing was changed.")


def outputs_known(problem: Problem, ledger: Ledger) -> list[str]:
    """Those that every result must have, as far as the problem or earlier results say."""
    if not (wanted := problem.outputs_wanted()):
        return outputs_in_all(ledger.results.values())
    auxiliaries = [name for auxiliary in problem.auxiliary for name in auxiliary.names]
    inputs = problem.inputs or {}
    return [*wanted, *(name for name in auxiliaries if name.partition("[")[0] not in inputs)]


def outputs_in_all(results: Iterable[Result]) -> list[str]:
    told = list(filter(None, results))
    return [name for name in told[0] if all(name in each for each in told)] if told else []


def accepted(
    given: Iterable[Told], problem: Problem, ledger: Ledger, asked: Mapping[str, Array]
) -> dict[int, Result]:
    """All the ledger's results, with these. `asked` has every run's seed and inputs."""
    results, names = dict(ledger.results), outputs_known(problem, ledger)
    columns, numbers = {**asked, **by_element(asked)}, ledger.numbers
    for told in given:
        place = _place_of(told, numbers)
        for name in told.values.keys() & columns.keys():
            _require_as_asked(told, name, columns[name][place])
        own = [name for name in told.values if name not in (RUN, STATUS) and name not in columns]
        result = _result_of(told, names or _numeric(told, own))
        if result is None and problem.on_failure == STOP:
            raise ModelError(f"{told.where}: the run failed. Nothing was changed. {OTHER_CHOICES}")
        names = names or list(result or ())
        result = result and result | _other_numbers(told, own)
        _require_as_before(told, result, before := results.get(place, result))
        results[place] = result and before and result | before
    return results


def _place_of(told: Told, numbers: range) -> int:
    if (number := told.values.get(RUN)) is None:
        raise told.error(RUN, "each result needs the number of its run, as it was asked.")
    if isinstance(number, str) and number.isdecimal():
        number = int(number)
    if not (_is_number(number) and number % 1 == 0 and int(number) in numbers):
        raise told.error(
            RUN,
            f"this campaign has no run {number}; its runs are {numbers[0]} to {numbers[-1]}. "
            "The result may be another campaign's.",
        )
    return numbers.index(int(number))


def _require_as_asked(told: Told, name: str, asked: Array) -> None:
    """But for rounding, to as many digits as came back."""
    try:
        came = np.asarray(told.values[name], float).reshape(np.shape(asked))
    except (TypeError, ValueError):
        came = np.full(np.shape(asked), np.nan)
    for ours, theirs in zip(np.ravel(asked).tolist(), came.ravel().tolist(), strict=True):
        if not abs(ours - theirs) <= _last_digit(theirs) + _SINGLE_PRECISION * abs(ours):
            raise told.error(
                name,
                f"the run was asked with {ours}, not {told.values[name]}. The result may be "
                "another run's, or another campaign's.",
            )


def _last_digit(value: float) -> float:
    exponent = Decimal(repr(value)).normalize().as_tuple().exponent
    return 10.0**exponent if isinstance(exponent, int) else 0.0


def _numeric(told: Told, names: Sequence[str]) -> list[str]:
    """Text, such as a note, is no output; unless there is nothing else."""
    return [name for name in names if not isinstance(told.values[name], str)] or list(names)


def _other_numbers(told: Told, names: Sequence[str]) -> dict[str, Any]:
    """They are kept, since a later target may be of them."""
    cells = {name: np.asarray(told.values[name], object) for name in names}
    numbers = {k: v.astype(float) for k, v in cells.items() if all(map(_is_number, v.ravel()))}
    return {name: value.tolist() for name, value in numbers.items() if np.isfinite(value).all()}


def _result_of(told: Told, names: Sequence[str]) -> Result:
    if (status := str(told.values.get(STATUS)).strip().casefold()) == FAILED:
        return None
    if status not in _SUCCEEDED:
        raise told.error(STATUS, f'{told.values[STATUS]!r} is neither "ok" nor "{FAILED}".')
    if not names:
        raise told.error(RUN, f'it has no output. Give one, or the status "{FAILED}".')
    result = {}
    for name in names:
        if name not in told.values:
            raise told.error(
                name,
                f"this output is missing. Give it, or NaN if the run failed. It has: "
                f"{', '.join(told.values)}.",
            )
        value = told.values[name]
        if value is None or (isinstance(value, str) and value.casefold() == FAILED):
            return None
        if not all(map(_is_number, np.ravel(np.asarray(value, object)))):
            raise told.error(name, f"{value!r} is not a number.")
        if not np.isfinite(np.asarray(value, float)).all():
            return None
        result[name] = np.asarray(value, float).tolist()
    return result


def _require_as_before(told: Told, result: Result, before: Result) -> None:
    if result is None or before is None:
        if result is not before:
            was = "as failed" if before is None else "with a result"
            raise told.error(RUN, f"this run was told {was} before. Remove the line.")
        return
    for name in filter(before.__contains__, result):
        value = result[name]
        is_alike = np.shape(value) == np.shape(before[name])
        if not (is_alike and np.allclose(value, before[name], rtol=_RESAVED, atol=0)):
            raise told.error(name, f"this run was told as {before[name]} before, not {value}.")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | np.bool_)
