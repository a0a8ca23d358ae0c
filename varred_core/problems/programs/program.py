"""A program as a model: each run is a child process, in a folder of its own."""

import inspect
import itertools
import math
import numbers
import os
import shlex
import shutil
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.errors import ModelError, ProblemError, suggest
from varred_core.problems.programs.child import STDERR, STDOUT, run_child
from varred_core.problems.programs.placeholders import filled, is_placeholder, names_in
from varred_core.problems.programs.printed import result_in
from varred_core.problems.user_code import user_traceback

FilePath = str | os.PathLike[str]

_SCRIPTS = ".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js"
_RESULT_BYTES = 2**22  # the end of the output in which a result is sought
_SHOWN_BYTES, _SHOWN_LINES = 1000, 10
_LABEL_WIDTH = 40  # a wider name would crowd out the rest of a table
_serial_numbers = itertools.count()


class Program:
    """A simulator outside Python, as the model of a `Problem` with declared inputs.

    `{name}` in the command and the templates stands for an input, and `{seed}` for the run's seed.

    Args:
        command: the program and its arguments. No shell reads them.
        templates: for each file to write in the run's folder, the file to fill in.
        timeout: the seconds after which a run has failed.
        read: gives the result from the run's folder. By default it is the number, or the JSON
            object, that the program prints last.
    """

    def __init__(
        self,
        command: Sequence[FilePath],
        *,
        templates: Mapping[str, FilePath] | None = None,
        timeout: float | None = None,
        read: Callable[[Path], Any] | None = None,
    ) -> None:
        if timeout is not None and not (
            isinstance(timeout, numbers.Real) and 0 < timeout < math.inf
        ):
            raise ProblemError(f"timeout is a run's most seconds, such as 600, not {timeout!r}.")
        if read is not None and not callable(read):
            raise ProblemError(f"read must be a function of the run's folder, not {read!r}.")
        if not isinstance(templates, Mapping | None):
            raise ProblemError('templates maps names to files: {"case.in": "case.template"}.')
        self.words, self.timeout, self.read = _checked_words(command), timeout, read
        self.templates = {name: _template(name, file) for name, file in (templates or {}).items()}
        self._command = _located(self.words, self.templates)
        self.__name__ = Path(self.words[0]).name
        texts = *self.words, *self.templates.values()
        self._names = {name for text in texts for name in names_in(text)}
        seeded = lambda *, seed, **values: None  # noqa: E731
        self.__signature__ = inspect.signature(seeded if "seed" in self._names else self.__call__)

    def __repr__(self) -> str:
        return f"Program({self.words})"

    def __call__(self, /, **values: Any) -> Any:
        """One run. Its folder is removed, unless it fails."""
        name = f"varred-{os.getpid()}-{time.time_ns():x}-{next(_serial_numbers)}"
        folder = Path(tempfile.gettempdir(), name)
        try:
            result = self._run(folder, values)
        except ModelError as error:
            with suppress(OSError):
                words = (filled(word, values) for word in self._command)
                (folder / "command.txt").write_text(shlex.join(words) + "\n", encoding="utf-8")
            kept = f"Its folder is kept: {folder}{_ends_of_output(folder)}"
            raise ModelError(f"{self.__name__} {error}\n{kept}") from None
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        shutil.rmtree(folder, ignore_errors=True)
        return result

    def require_fillable(self, given: Collection[str]) -> None:
        """Refuse what looks like a misspelt name, rather than pass it on as text."""
        texts = *self.words, *self.templates.values()
        tight = {name for text in texts for name in names_in(text, spaced=False)}
        unknown, unused = tight - {*given, "seed"}, set(given) - self._names
        whole = {name for word in self.words if is_placeholder(word) for name in names_in(word)}
        if suspects := sorted(unknown if unused else unknown & whole):
            raise ProblemError(
                f"The program takes {{{suspects[0]}}}, which is no input or parameter. "
                f"{suggest(suspects[0], sorted(unused or given))}"
            )

    def _run(self, folder: Path, values: Mapping[str, Any]) -> Any:
        try:
            folder.mkdir(mode=0o700)
            for name, template in self.templates.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                text = filled(template, values)
                (folder / name).write_bytes(text.encode(errors="surrogateescape"))
            code = run_child([filled(word, values) for word in self._command], folder, self.timeout)
        except OSError as error:
            raise ProblemError(f"{self.__name__} could not be started: {error}.") from None
        if code is None:
            raise ModelError(f"timed out after {self.timeout:g} s.")
        if code:
            raise ModelError(
                f"ended with exit code {code}." if code > 0 else f"was ended by signal {-code}."
            )
        result = self._result_in(folder)
        if _holds_nan(result):
            raise ModelError("gave NaN or infinity.")
        return result

    def _result_in(self, folder: Path) -> Any:
        if self.read is not None:
            try:
                return self.read(folder)
            except Exception as error:
                raise ModelError(f"ran, but read= failed:\n{user_traceback(error)}") from None
        if (result := result_in(_end_of(folder / STDOUT, _RESULT_BYTES))) is None:
            raise ModelError("did not end by printing a number or a JSON object. Or give read=.")
        return result


def program_in(model: Any) -> Program | None:
    """The program that a model is, whatever wraps it."""
    inner = inspect.unwrap(model)
    return inner if isinstance(inner, Program) else None


def short_command(program: Program) -> str:
    """With no folder, inline script or word that is filled in."""
    fixed = [word for word in program.words[1:] if not is_placeholder(word)]
    names = (Path(word).name if os.path.isabs(word) else word for word in fixed)
    words = [word for word in names if len(word.split()) == 1]
    return textwrap.shorten(" ".join([program.__name__, *words]), _LABEL_WIDTH, placeholder=" ...")


def _checked_words(command: Any) -> list[str]:
    is_list = isinstance(command, list | tuple) and len(command) > 0
    if not (
        is_list and all(isinstance(word, str | os.PathLike | numbers.Real) for word in command)
    ):
        raise ProblemError(
            'A program runs with no shell, so give its words as a list: ["./solver", "{height}"]. '
            f"Got {command!r}."
        )
    return [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]


def _located(words: Sequence[str], written: Collection[str]) -> list[str]:
    """With full paths for the program, its script and each `./file`, as runs start elsewhere."""

    def full(word: str) -> str:
        is_ours = word.startswith(("./", "../")) or word.lower().endswith(_SCRIPTS)
        is_written = os.path.normpath(word) in map(os.path.normpath, written)
        return str(_found(word) or word) if is_ours and not is_written else word

    first, *arguments = words
    program = shutil.which(first) or shutil.which(str(_found(first) or first))
    if program is None:
        fault = "is not executable" if _found(first) else "is neither here nor on the PATH"
        raise ProblemError(f"The program {first!r} {fault}.")
    return [os.path.abspath(program), *map(full, arguments)]


def _found(path: FilePath) -> Path | None:
    """In the working folder, or else beside the script that is running."""
    places = (os.path.join(folder, path) for folder in ("", os.path.dirname(sys.argv[0])))
    return next((Path(os.path.abspath(place)) for place in places if os.path.isfile(place)), None)


def _template(name: str, file: FilePath) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise ProblemError(f"A template is written inside the run's folder, and {name!r} is not.")
    try:
        return (_found(file) or Path(file)).read_bytes().decode(errors="surrogateescape")
    except OSError as error:
        raise ProblemError(f"The template {file!r} cannot be read: {error.strerror}.") from None


def _holds_nan(result: Any) -> bool:
    if isinstance(result, Mapping):
        return any(map(_holds_nan, result.values()))
    if isinstance(result, list | tuple):
        return any(map(_holds_nan, result))
    array = np.asarray(result)
    return array.dtype.kind == "f" and not np.isfinite(array).all()


def _end_of(file: Path, size: int) -> str:
    try:
        with file.open("rb") as stream:
            stream.seek(max(file.stat().st_size - size, 0))
            return stream.read().decode(errors="replace")
    except OSError:  # the program may have removed it
        return ""


def _ends_of_output(folder: Path) -> str:
    ends = {name: _end_of(folder / name, _SHOWN_BYTES).splitlines() for name in (STDOUT, STDERR)}
    return "".join(
        "\n    ".join([f"\nThe end of {name}:", *lines[-_SHOWN_LINES:]])
        for name, lines in ends.items()
        if lines
    )
