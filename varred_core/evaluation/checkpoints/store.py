"""A checkpoint's file: named entries in SQLite, which no crash leaves half written."""

import sqlite3
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from varred_core.errors import UsageError, VarredError
from varred_core.evaluation.checkpoints.codec import decode, encode

FORMAT = 1
_APPLICATION = int.from_bytes(b"vrrd")
_SQLITE_HEADER = b"SQLite format 3\0"
_APPLICATION_AT = slice(68, 72)


class Store:
    """Nothing is written until the first `write`. The file is locked against other runs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _require_checkpoint(path)
        self._existed = path.exists()
        try:
            self._database = sqlite3.connect(path, timeout=1, isolation_level=None)
        except sqlite3.Error as error:
            raise UsageError(
                f"The checkpoint {path} cannot be opened: {error}. "
                "Name a file in a folder that you can write to."
            ) from None
        try:
            self._database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
            self._format: int = self._database.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            self._database.close()
            raise self._unreadable(error) from None
        if self._format > FORMAT:
            self._database.close()
            raise UsageError(
                f"The checkpoint {path} has format {self._format}; this reads {FORMAT}. "
                "Upgrade varred."
            )

    def read(self, name: str) -> Any:
        """The entry, or None."""
        if not self._format:
            return None
        try:
            found = self._database.execute(
                "SELECT payload FROM entries WHERE name = ?", [name]
            ).fetchone()
            return found and decode(found[0])
        except (sqlite3.Error, zlib.error) as error:
            raise self._unreadable(error) from None

    def write(self, entries: Mapping[str, object]) -> None:
        """All of them, or none."""
        rows = [(name, encode(value)) for name, value in entries.items()]
        try:
            with self._database as database:
                database.execute("BEGIN")
                if not self._format:
                    database.execute(f"PRAGMA application_id = {_APPLICATION}")
                    database.execute(f"PRAGMA user_version = {FORMAT}")
                    database.execute("CREATE TABLE entries (name TEXT PRIMARY KEY, payload BLOB)")
                database.executemany("REPLACE INTO entries VALUES (?, ?)", rows)
        except sqlite3.Error as error:
            raise VarredError(
                f"The checkpoint {self.path} cannot be written: {error}. What it held is safe: "
                "make room, and run the same call again."
            ) from None
        self._format = FORMAT

    def close(self) -> None:
        self._database.close()
        if not self._format and not self._existed:
            self.path.unlink(missing_ok=True)

    def _unreadable(self, error: Exception) -> UsageError:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            return UsageError(
                f"Another run is using the checkpoint {self.path}. "
                "Wait for it, or name another file."
            )
        return UsageError(f"The checkpoint {self.path} cannot be used: {error}. Name another file.")


def _require_checkpoint(path: Path) -> None:
    """Look before SQLite does, which would tidy up another program's database."""
    try:
        with path.open("rb") as file:
            header = file.read(_APPLICATION_AT.stop)
    except FileNotFoundError:
        return
    except OSError as error:
        raise UsageError(
            f"The checkpoint {path} cannot be read: {error.strerror}. Name a file."
        ) from None
    ours = (
        header.startswith(_SQLITE_HEADER)
        and int.from_bytes(header[_APPLICATION_AT]) == _APPLICATION
    )
    if header and not ours:
        raise UsageError(
            f"{path} is not a varred checkpoint, and was left as it is. Name another file."
        )
