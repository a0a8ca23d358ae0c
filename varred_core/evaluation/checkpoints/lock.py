"""One run to a checkpoint.

SQLite's POSIX lock belongs to the process, which loses it by closing the file in any other way,
as in copying it. A `flock` belongs to one opening of the file, as a lock on Windows does.
"""

import os
import sys
from pathlib import Path
from typing import BinaryIO
from weakref import WeakSet

_HELD: WeakSet[BinaryIO] = WeakSet()


def _let_go() -> None:
    """A forked worker that outlives a killed run must not keep its checkpoint locked."""
    for file in _HELD:
        file.close()


if sys.platform == "win32":

    def locked(path: Path) -> BinaryIO | None:
        """None, for SQLite's own lock serves."""
        return None

else:
    import fcntl

    os.register_at_fork(after_in_child=_let_go)

    def locked(path: Path) -> BinaryIO | None:
        """The file, which is locked until it is closed. BlockingIOError if it is in use."""
        file = path.open("ab")
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the lock of a format 1 run
            fcntl.lockf(file, fcntl.LOCK_UN)
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            file.close()
            raise
        _HELD.add(file)
        return file
