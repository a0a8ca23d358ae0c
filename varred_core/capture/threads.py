"""Which replication each thread belongs to."""

import os
import threading
import weakref
from typing import Any

_started_by: weakref.WeakKeyDictionary[threading.Thread, Any] = weakref.WeakKeyDictionary()
_start_thread = threading.Thread.start


class _Here(threading.local):
    """Each thread's replication. A thread's greenlets share it."""

    def __init__(self) -> None:
        self.replication: Any = None
        self.entropy_requests: list[str] | None = None
        parent = _started_by.pop(threading.current_thread(), None) if _started_by else None
        if parent is not None and (followers := parent.followers) is not None:
            self.replication = parent
            followers.append(vars(self))


here = _Here()
if hasattr(os, "register_at_fork"):  # forked processes must not all draw from one copied tape
    os.register_at_fork(after_in_child=lambda: setattr(here, "replication", None))


def start_thread(thread: threading.Thread) -> None:
    """`Thread.start`: a thread that the model starts belongs to its replication."""
    if here.replication is not None:
        _started_by[thread] = here.replication
    _start_thread(thread)
