"""The table of runs: a line for each that counts in the estimate, with its weight."""

import csv
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.evaluation.spool import Spool
from varred_core.models.runs import INPUT, OUTPUT, SEED, RunRecords
from varred_core.problems.failure_policy import OMIT
from varred_core.scheduling.result import Result
from varred_core.tables.writing import as_text, by_element

Column = tuple[str, str]
"""Its role and its name."""

_SYSTEMS = "first", "second"


def write_rows(result: Result, spool: Spool) -> None:
    """The blocks are read twice, one at a time: to total the weights, and to write."""
    omits = result.facts.systems[0].probed.problem.on_failure == OMIT
    probabilities, count = result.plan.strata, len(result.facts.systems)
    blocks = _blocks_of(result, spool)
    sizes, totals = np.zeros(len(probabilities)), np.zeros((count, len(probabilities)))
    columns: dict[Column, None] = {}
    for block in blocks():
        strata = _strata(block)
        sizes += np.bincount(strata, minlength=len(sizes))
        for system, arrays in block.columns(count).items():
            totals[system] += np.bincount(strata, _weights(block, system, omits), len(sizes))
            columns |= dict.fromkeys(_flat(arrays))
    per_row = probabilities / sizes.clip(1)
    scales = np.nan_to_num(per_row / (totals @ per_row)[:, None])
    order = sorted(columns, key=lambda column: (SEED, INPUT, OUTPUT).index(column[0]))
    own = ["run", "weight", "status", *["system"] * (count > 1)]
    try:
        with spool.table.open("w", newline="", encoding="utf-8") as file:
            writer, first = csv.writer(file, lineterminator="\n"), 1
            writer.writerow([*own, *_headers(order, own)])
            for block in blocks():
                for system, arrays in block.columns(count).items():
                    weights = _weights(block, system, omits) * scales[system, _strata(block)]
                    failed = _failed(block, system)
                    status = np.where(failed, "failed", "ok").tolist()
                    label = [itertools.repeat(_SYSTEMS[system])] * (count > 1)
                    cells = _cells(_flat(arrays), order, failed & omits)
                    lines = itertools.count(first), weights.tolist(), status, *label, *cells
                    writer.writerows(zip(*lines, strict=False))
                first += block.rows
    except OSError as error:
        raise spool.unwritable(error) from None


def _blocks_of(result: Result, spool: Spool) -> Callable[[], Iterable[RunRecords]]:
    if (stage := result.stage) is not None:
        return lambda: (RunRecords(**spool.get(extent)) for extent in stage.spooled)
    return lambda: [] if result.reading is None else [RunRecords.of(result.facts.survey.batch)]


def _strata(block: RunRecords) -> Array:
    return np.zeros(block.rows, int) if block.strata is None else block.strata


def _failed(block: RunRecords, system: int) -> Array:
    return np.zeros(block.rows, bool) if block.failed is None else block.failed[:, system]


def _weights(block: RunRecords, system: int, omits: bool) -> Array:
    weights = np.ones(block.rows) if block.weights is None else block.weights
    return np.where(_failed(block, system) & omits, 0.0, weights)


def _flat(arrays: dict[Column, Array]) -> dict[Column, Array]:
    return {
        (role, element): column
        for (role, name), values in arrays.items()
        for element, column in by_element({name: values}).items()
    }


def _headers(order: list[Column], own: list[str]) -> list[str]:
    """A name that is taken gets its role after it."""
    uses = Counter([*own, *(name for _, name in order)])
    return [as_text(name if uses[name] == 1 else f"{name} ({role})") for role, name in order]


def _cells(
    arrays: dict[Column, Array], order: list[Column], blank: Array
) -> Iterator[Iterable[Any]]:
    for column in order:
        if column not in arrays:
            yield itertools.repeat("")
        elif column[0] == OUTPUT and blank.any():
            yield np.where(blank, "", arrays[column].astype(object)).tolist()
        else:
            yield arrays[column].tolist()
