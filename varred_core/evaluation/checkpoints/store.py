"""A checkpoint's file: named entries in SQLite, which no crash leaves half written."""

import sqlite3
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from varred_core.errors import UsageError, VarredError
from varred_core.evaluation.checkpoints.codec import decode, encode
from varred_core.evaluation.checkpoints.lock import locked

FORMAT = 2
_APPLICATION = int.from_bytes(b"vrrd")
_SQLITE_HEADER = b"SQLite format 3\0"
_PAGES_AT, _SCHEMA_AT, _APPLICATION_AT = slice(28, 32), slice(40, 44), slice(68, 72)


class InUse(UsageError):
    """Another process has the file."""


class Store:
    """Nothing is written until the first `write`. The file is locked against other runs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        _require_checkpoint(path)
        self._existed = path.exists()
        self._open = ExitStack()
        try:
            self._connect()
        except BaseException:
            self._open.close()
            raise

    def _connect(self) -> None:
        path = self.path
        try:
            if lock := locked(path):
                self._open.enter_context(lock)
            # Where the two kinds of lock are one, as on macOS and NFS, SQLite's would meet ours.
            address = f"{path.resolve().as_uri()}?nolock=1" if lock else path
            self._database = sqlite3.connect(
                address, timeout=1, isolation_level=None, uri=bool(lock)
            )
        except BlockingIOError:
            raise self._in_use() from None
        except (OSError, sqlite3.Error) as error:
            raise UsageError(
                f"The checkpoint {path} cannot be opened: {getattr(error, 'strerror', error)}. "
                "Name a file in a folder that you can write to."
            ) from None
        self._open.callback(self._database.close)
        try:
            self._database.executescript(
                "PRAGMA fullfsync = ON; PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT"
            )
            self.format: int = self._database.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            raise self._unreadable(error) from None
        if self.format > FORMAT:
            raise UsageError(
                f"The checkpoint {path} has format {self.format}; this reads {FORMAT}. "
                "Upgrade varred."
            )

    def names(self) -> list[str]:
        """Of the entries that are not set aside, in the order in which they were last written."""
        try:
            found = self._database.execute(
                "SELECT name FROM entries WHERE name NOT LIKE 'stage %' ORDER BY rowid"
            )
            return [name for (name,) in found]
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def read(self, name: str) -> Any:
        """The entry, or None."""
        if not self.format:
            return None
        try:
            found = self._database.execute(
                "SELECT payload FROM entries WHERE name = ?", [name]
            ).fetchone()
            return found and decode(found[0])
        except (sqlite3.Error, zlib.error) as error:
            raise self._unreadable(error) from None

    def write(self, entries: Mapping[str, object], *, closing: int | None = None) -> None:
        """All of them, or none. With `closing`, the old ones are first set aside as that stage."""
        rows = [(name, encode(value)) for name, value in entries.items()]
        try:
            with self._database as database:
                database.execute("BEGIN")
                if not self.format:
                    database.execute(f"PRAGMA application_id = {_APPLICATION}")
                    database.execute("CREATE TABLE entries (name TEXT PRIMARY KEY, payload BLOB)")
                if self.format != FORMAT:
                    database.execute(f"PRAGMA user_version = {FORMAT}")
                if closing is not None:
                    database.execute(
                        "UPDATE entries SET name = ? || name WHERE name NOT LIKE 'stage %'",
                        [f"stage {closing}: "],
                    )
                database.executemany("REPLACE INTO entries VALUES (?, ?)", rows)
        except sqlite3.Error as error:
            raise VarredError(
                f"The checkpoint {self.path} cannot be written: {error}. What it held is safe: "
                "make room, and run the same call again."
            ) from None
        self.format = FORMAT

    def close(self) -> None:
        self._open.close()
        if not self.format and not self._existed:
            self.path.unlink(missing_ok=True)

    def _in_use(self) -> UsageError:
        return InUse(
            f"Another run is using the checkpoint {self.path}. Wait for it, or name another file."
        )

    def _unreadable(self, error: Exception) -> UsageError:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            return self._in_use()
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
    # A run that was killed as it made the file leaves a database of one page, and no schema.
    is_blank = header[_PAGES_AT] == (1).to_bytes(4) and not any(
        header[_SCHEMA_AT] + header[_APPLICATION_AT]
    )
    is_marked = int.from_bytes(header[_APPLICATION_AT]) == _APPLICATION
    ours = header.startswith(_SQLITE_HEADER) and (is_marked or is_blank)
    if header and not ours:
        raise UsageError(
            f"{path} is not a varred checkpoint, and was left as it is. Name another file."
        )
