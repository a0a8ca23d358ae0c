"""Read scenarios from a CSV file, as spreadsheets and people save it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from varred_core.errors import UsageError
from varred_core.problems.parameters import is_number, literal
from varred_core.tables.reading import DELIMITERS, Line, folded, lines_of, text_of

_COMMA_NUMBER = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LOOKS_NUMERIC = re.compile(r"[-+(]?\s*[$€£]?\s*[-+]?\d[\d\s.,']*[%$€£)-]?")
_WORDS = {"true": True, "false": False}


def read_scenarios(path: Path, known: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One from each row. `known` has the model's parameters, with their present values."""
    text, names = text_of(path), list(known)
    spellings = {folded(name): name for name in names} | {name: name for name in names}

    def name_for(cell: str) -> str | None:
        return spellings.get(cell) or spellings.get(folded(cell))

    def merit(line: Line) -> tuple[int, int]:
        """The header names the most parameters; failing that, it is the first of the widest."""
        return sum(map(bool, map(name_for, line[1]))), sum(map(bool, line[1]))

    tables = {delimiter: list(lines_of(text, delimiter, path)) for delimiter in DELIMITERS}
    if not all(tables.values()):
        raise UsageError(f"{path} is empty. Give it a header of parameters, and a row of values.")
    delimiter = max(tables, key=lambda each: max(map(merit, tables[each])))
    header = max(tables[delimiter], key=merit)
    columns = [name_for(cell) or cell for cell in header[1]]
    if twice := [name for name in columns if name and columns.count(name) > 1]:
        raise UsageError(f"{path}, line {header[0]}: two columns are named {twice[0]!r}.")
    rows = [line for line in tables[delimiter] if line[0] > header[0] and line[1] != header[1]]
    if not rows:
        raise UsageError(f"{path} has no scenarios under its header, on line {header[0]}.")
    scenarios = [_scenario(columns, cells, f"{path}, line {at}") for at, cells in rows]
    _require_one_kind(scenarios, [f"{path}, line {at}" for at, _ in rows])
    return [{k: _like(known.get(k), v) for k, v in each.items()} for each in scenarios]


def _like(present: object, value: Any) -> Any:
    """A spreadsheet may write the count 3 as 3.0."""
    is_a_count = type(present) is int and isinstance(value, float) and value.is_integer()
    return int(value) if is_a_count else value


def _scenario(columns: list[str], cells: list[str], where: str) -> dict[str, Any]:
    """An empty cell leaves its parameter as the model has it."""
    if stray := [cell for at, cell in enumerate(cells) if cell and not any(columns[at : at + 1])]:
        raise UsageError(
            f"{where}: {stray[0]!r} is in a column with no name. Name the column or remove it; "
            "and write decimals with a point."
        )
    if any(columns[len(cells) :]):
        raise UsageError(f"{where} has no cell for {columns[len(cells)]!r}. Fill or remove it.")
    pairs = zip(columns, cells, strict=False)
    return {name: _value(cell, where) for name, cell in pairs if cell}


def _value(cell: str, where: str) -> Any:
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _COMMA_NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell):
        return float(cell.replace(",", "."))
    if cell.isdecimal():  # perhaps with leading zeros
        return int(cell)
    value = _WORDS.get(cell.lower(), literal(cell))
    is_bracketed_list = isinstance(value, tuple) and cell.startswith("(")
    is_misread = cell.startswith("(") or not is_number(value)
    if _LOOKS_NUMERIC.fullmatch(cell) and is_misread and not is_bracketed_list:
        raise UsageError(
            f"{where}: {cell!r} could be read in more than one way. Write a plain number, with a "
            "decimal point and no unit or separator of thousands."
        )
    return value


def _require_one_kind(scenarios: list[dict[str, Any]], places: list[str]) -> None:
    """Text among numbers is a note, a total or a missing value; the model would only fail on it."""
    numeric = {name for each in scenarios for name, value in each.items() if is_number(value)}
    for scenario, where in zip(scenarios, places, strict=True):
        for name, value in scenario.items():
            if name in numeric and isinstance(value, str):
                raise UsageError(
                    f"{where}: {name} is {value!r}, but a number in other rows. Correct or remove "
                    "that row."
                )
