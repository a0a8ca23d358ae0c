"""The lines of a CSV file, whatever its encoding and its delimiter."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from varred_core.errors import UsageError

Line = tuple[int, list[str]]
"""Its number in the file, and its cells."""

DELIMITERS = ",;\t|"


def text_of(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}.") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UsageError(f"{path} is a workbook. Save its sheet as CSV.")
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")  # as Excel saves on Western Windows
    if "\0" in text:
        raise UsageError(f"{path} is not text in a known encoding. Save it as CSV in UTF-8.")
    return text.rstrip("\x1a")


def lines_of(text: str, delimiter: str, path: Path) -> Iterator[Line]:
    """Those that are neither empty nor comments."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("# "):
                yield reader.line_num, cells
    except csv.Error as error:
        raise UsageError(f"{path}, line {reader.line_num}: {error}.") from None


def folded(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).casefold()
