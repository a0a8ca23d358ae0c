"""The table of runs: a line for each that counts in the estimate, with its weight."""

import csv
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from varred_core.arrays import Array
from varred_core.decisions.rounds import Sweep
from varred_core.evaluation.spool import Extent, Spool
from varred_core.models.runs import INPUT, OUTPUT, SEED, RunRecords
from varred_core.problems.failure_policy import OMIT
from varred_core.scheduling.result import Result
from varred_core.tables.writing import as_text, by_element

Column = tuple[str, str]
"""Its role and its name."""

Blocks = Callable[[], Iterable[tuple[RunRecords, Container[int]]]]
"""Reads them, one at a time, each with the systems for which it counts."""

_SYSTEMS = "first", "second"


@dataclass(frozen=True)
class _Runs:
    """Those of one system in one block."""

    system: int
    first: int
    strata: Array
    weights: Array
    failed: Array
    arrays: dict[Column, Array]


def write_rows(result: Result, spool: Spool) -> None:
    names, stage = _SYSTEMS[: len(result.facts.systems)], result.stage
    omits = result.facts.systems[0].probed.problem.on_failure == OMIT

    def blocks() -> Iterator[tuple[RunRecords, Container[int]]]:
        if stage is not None:
            yield from ((RunRecords(**spool.get(at)), range(len(names))) for at in stage.spooled)
        elif result.reading is not None:
            yield RunRecords.of(result.facts.survey.batch), range(len(names))

    heading = ["system"] * (len(names) > 1)
    _write(spool, partial(_runs, blocks, omits), heading, names, result.plan.strata)


def write_rows_of_sweep(sweep: Sweep, spool: Spool) -> None:
    scenarios_by_block = defaultdict[Extent, set[int]](set)
    for scenario, extents in sweep.spooled.items():
        for extent in extents:
            scenarios_by_block[extent].add(scenario)

    def blocks() -> Iterator[tuple[RunRecords, Container[int]]]:
        for extent in sorted(scenarios_by_block):
            yield RunRecords(**spool.get(extent)), scenarios_by_block[extent]

    names = [as_text(scenario.name) for scenario in sweep.scenarios]
    _write(spool, partial(_runs, blocks, False), ["scenario"], names, np.ones(1))


def _write(
    spool: Spool,
    read: Callable[[], Iterable[_Runs]],
    heading: list[str],
    names: Sequence[str],
    probabilities: Array,
) -> None:
    """The runs are read twice: to total the weights, and to write."""
    sizes, totals = np.zeros((2, len(names), len(probabilities)))
    columns: dict[Column, None] = {}
    for runs in read():
        sizes[runs.system] += np.bincount(runs.strata, minlength=len(probabilities))
        totals[runs.system] += np.bincount(runs.strata, runs.weights, len(probabilities))
        columns |= dict.fromkeys(runs.arrays)
    per_row = probabilities / sizes.clip(1)
    scales = np.nan_to_num(per_row / (totals * per_row).sum(axis=1, keepdims=True))
    order = sorted(columns, key=lambda column: (SEED, INPUT, OUTPUT).index(column[0]))
    own = ["run", "weight", "status", *heading]
    try:
        with spool.table.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*own, *_headers(order, own)])
            for runs in read():
                weights = runs.weights * scales[runs.system, runs.strata]
                status = np.where(runs.failed, "failed", "ok").tolist()
                label = [itertools.repeat(names[runs.system])] * len(heading)
                cells = _cells(runs.arrays, order, runs.failed & (runs.weights == 0))
                lines = itertools.count(runs.first), weights.tolist(), status, *label, *cells
                writer.writerows(zip(*lines, strict=False))
    except OSError as error:
        raise spool.unwritable(error) from None


def _runs(blocks: Blocks, omits: bool) -> Iterator[_Runs]:
    first = 1
    for block, counted in blocks():
        strata = np.zeros(block.rows, int) if block.strata is None else block.strata
        weights = np.ones(block.rows) if block.weights is None else block.weights
        for place, (system, arrays) in enumerate(block.columns().items()):
            if system in counted:
                failed = (
                    np.zeros(block.rows, bool) if block.failed is None else block.failed[:, place]
                )
                kept = np.where(failed & omits, 0.0, weights)
                yield _Runs(system, first, strata, kept, failed, _flat(arrays))
        first += block.rows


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
