"""Standard output and standard error: what goes to which, and how errors end a command."""

import enum
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from rich.console import Console
from rich.text import Text

from varred_core.errors import ProblemError, UsageError, VarredError
from varred_core.reporting.numbers import printable


class Exit(enum.IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def console(*, errors: bool = False) -> Console:
    stream = sys.stderr if errors else sys.stdout
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")  # a user's name may not fit the locale
    width = None if stream.isatty() else 80
    return Console(file=stream, width=width, highlight=False, markup=False, emoji=False)


def fail(error: VarredError) -> Exit:
    message = Text.assemble(("Error: ", "bold red"), printable(str(error), keep="\n"))
    console(errors=True).print(message, soft_wrap=True)
    return Exit.USAGE if isinstance(error, ProblemError | UsageError) else Exit.FAILED


@contextmanager
def output_to_stderr() -> Iterator[None]:
    """Whatever the user's code prints, from C or from a worker too, stays out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
