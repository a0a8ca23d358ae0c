"""Run a child process, and leave none of its descendants behind."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

STDOUT, STDERR = "stdout.txt", "stderr.txt"
"""Its output goes to these files in its folder. Pipes could fill, or be held open by a child."""


def run_child(command: Sequence[str], folder: Path, timeout: float | None) -> int | None:
    """Its exit code; None if it ran out of time."""
    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as errors:
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            start_new_session=True,
        )
    is_late = threading.Event()

    def expire() -> None:
        is_late.set()
        _end_group(process)

    # `wait(timeout)` polls, and would add up to 50 ms to every run.
    alarm = threading.Timer(timeout or 0, expire)
    try:
        if timeout is not None:
            alarm.start()
        code = process.wait()
    finally:
        alarm.cancel()
        _end_group(process)
        process.wait()
    return None if is_late.is_set() else code


def _end_group(process: subprocess.Popen[bytes]) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
