"""Read results from a CSV file, as programs, spreadsheets and people save it."""

import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from varred_core.campaigns.telling import FAILED, RUN, STATUS, Told
from varred_core.errors import UsageError
from varred_core.problems.programs.printed import number_in
from varred_core.tables.reading import DELIMITERS, Line, folded, lines_of, text_of

_WITH_A_COMMA = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_GROUPED = re.compile(r"\d{3}(\D\d{3}){2}")  # a run's number, with separators of thousands
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys([FAILED, "na", "n/a", "#n/a"], math.nan)


def read_results(path: Path, asked: Collection[str], outputs: Sequence[str]) -> list[Told]:
    """With no `outputs` named, they are the columns of numbers that were not `asked`.

    A line whose outputs are all empty has not been told yet.
    """
    delimiter, header, lines = _table_in(path)
    names = _names_in(header, [RUN, STATUS, *asked, *outputs], path)
    rows = [_row(names, line, path) for line in lines]
    others = [name for name in names if name and name not in (RUN, STATUS, *asked)]
    outputs = outputs or [name for name in others if _holds_numbers(rows, name)] or others
    numeric = [name for name in names if name in (RUN, *asked, *outputs)]
    _require_clear_marks(rows, numeric, delimiter)
    told = [row for row in rows if not _is_pending(row, outputs)]
    extra = [name for name in others if name not in numeric and _are_plain(told, name, delimiter)]
    return [_with_numbers(row, [*numeric, *extra]) for row in told]


def _table_in(path: Path) -> tuple[str, Line, list[Line]]:
    """The header is the first line with a cell that says `run`. Joined files may repeat it."""
    text = text_of(path)
    for delimiter in (*DELIMITERS, " "):
        lines = list(lines_of(text, delimiter, path))
        headers = (line for line in lines if len(line[1]) > 1 and RUN in map(folded, line[1]))
        if header := next(headers, None):
            below = [line for line in lines if line[0] > header[0]]
            spelt = list(map(folded, header[1]))
            return delimiter, header, [x for x in below if list(map(folded, x[1])) != spelt]
    raise UsageError(f"{path} has no header with a column `run` beside the outputs. Add one.")


def _names_in(header: Line, known: Sequence[str], path: Path) -> list[str]:
    spellings = {folded(name): name for name in known}
    cells = [cell.removeprefix("'") for cell in header[1]]
    names = [cell if cell in known else spellings.get(folded(cell), cell) for cell in cells]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise UsageError(f"{path}, line {header[0]}: two columns are named {twice[0]!r}.")
    return names


def _row(names: Sequence[str], line: Line, path: Path) -> Told:
    (number, cells), width = line, max(at for at, name in enumerate(names, 1) if name)
    if any(cells[len(names) :]):
        raise UsageError(
            f"{path}, line {number}, column {len(names) + 1}: there are more cells than the header "
            "has. Write decimals with a point, or part the cells with semicolons."
        )
    values = dict(zip(names, cells + [""] * width, strict=False))
    values.pop("", None)
    return Told(values, f"{path}, line {number}", {name: at for at, name in enumerate(names, 1)})


def _holds_numbers(rows: Sequence[Told], name: str) -> bool:
    """Mostly: a slip among numbers is to be shown, and a number among notes is not."""
    cells = [row.values[name] for row in rows if row.values[name]]
    return 2 * sum(_number(cell) is not None for cell in cells) >= max(len(cells), 1)


def _are_plain(rows: Sequence[Told], name: str, delimiter: str) -> bool:
    """Whether a column that no target needs can be kept with no doubt of what it says."""
    try:
        _require_clear_marks(rows, [name], delimiter)
    except UsageError:
        return False
    return all(_number(row.values[name]) is not None for row in rows if row.values[name])


def _is_pending(row: Told, outputs: Sequence[str]) -> bool:
    cells = [row.values.get(name) for name in outputs]
    return bool(cells) and set(cells) == {""} and row.values.get(STATUS, "").casefold() != FAILED


def _require_clear_marks(rows: Sequence[Told], names: Sequence[str], delimiter: str) -> None:
    """`1,234` and `1.234` are read as decimals only in a file that leaves no doubt of it."""
    cells = [(row, name, _plain(row.values[name])) for row in rows for name in names]
    commas = [text for _, _, text in cells if _WITH_A_COMMA.fullmatch(text)]
    has_points = any("." in text and _number(text) is not None for _, _, text in cells)
    shows_decimals = delimiter == ";" or not all(map(_MAY_BE_THOUSANDS.fullmatch, commas))
    if not commas or (shows_decimals and not has_points):
        return
    for row, name, text in cells:
        if _MAY_BE_THOUSANDS.fullmatch(text):
            raise row.error(
                name,
                f"the mark in {text!r} may part decimals or thousands. Use one decimal mark "
                "throughout, and no separator of thousands.",
            )


def _with_numbers(row: Told, names: Sequence[str]) -> Told:
    status = row.values.get(STATUS, "")
    values: dict[str, object] = {STATUS: status} if status else {}
    for name in names:
        cell = row.values[name]
        if name == RUN and _GROUPED.fullmatch(cell):
            cell = re.sub(r"\D", "", cell)
        if (number := _number(cell)) is not None:
            values[name] = int(number) if name == RUN and number.is_integer() else number
        elif cell and (name == RUN or status.casefold() != FAILED):
            raise row.error(
                name, f"{cell!r} is not a plain number. (A failed run's output is NaN.)"
            )
    return Told(values, row.where, row.columns)


def _plain(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-").removeprefix("'")


def _number(cell: str) -> float | None:
    text = _plain(cell)
    if text.casefold() in _WORDS:
        return _WORDS[text.casefold()]
    try:
        return number_in(text.replace(",", ".") if _WITH_A_COMMA.fullmatch(text) else text)
    except ValueError:
        return None
