"""Blocks of runs, kept on disk until it is known which of them count, and with what weights."""

import os
import tempfile
from pathlib import Path
from typing import Any

from varred_core.errors import UsageError, VarredError
from varred_core.evaluation.checkpoints.codec import decode, encode

Extent = tuple[int, int]
"""Where an entry starts, and its length."""


class Spool:
    """A nameless file beside the table that it is for, since /tmp may be held in memory."""

    def __init__(self, table: Any) -> None:
        if not isinstance(table, str | os.PathLike):
            raise UsageError(f"rows must be the path of a file, not {table!r}.")
        self.table = path = Path(table)
        if path.suffix in (".py", ".varred"):
            raise UsageError(f"rows would overwrite {path}. Name a .csv file.")
        try:
            if path.exists():
                path.open("a").close()
            self._file = tempfile.TemporaryFile(dir=path.parent, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise UsageError(
                f"rows cannot write {path}: {error.strerror}. Name a file in a folder that you "
                "can write to."
            ) from None

    def put(self, entry: object) -> Extent:
        payload, start = encode(entry), self._file.seek(0, os.SEEK_END)
        try:
            written = 0
            while written < len(payload):
                written += self._file.write(payload[written:])
        except OSError as error:
            raise self.unwritable(error) from None
        return start, len(payload)

    def get(self, extent: Extent) -> Any:
        self._file.seek(extent[0])
        return decode(self._file.read(extent[1]))

    def close(self) -> None:
        self._file.close()

    def unwritable(self, error: OSError) -> VarredError:
        return VarredError(f"rows cannot write {self.table}: {error.strerror}. Make room for it.")
