"""Read from the stack where in the model a draw is made."""

import dis
import enum
import itertools
import os
import random
import sys
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType

import numpy as np
import scipy

from varred_core.problems.installed import is_installed, is_within

Path = tuple[str, ...]
"""The calls that led to a draw, the innermost first."""

_MADE_AT_RUN_TIME = "<frozen", "<class"
_CORE = os.path.dirname(os.path.dirname(__file__))
_RUNNERS = (
    *(os.path.join(_CORE, "models", file) for file in ("simulation.py", "declared.py")),
    os.path.join(_CORE, "problems", "parameters.py"),
)
_GENERATORS = (
    random.__file__,
    *(package.__path__[0] for package in (np, scipy)),
    *(os.path.join(_CORE, folder) for folder in ("draws", "capture")),
)


class Role(enum.Enum):
    GENERATOR = enum.auto()  # code that makes draws for others
    MODEL = enum.auto()
    RUNNER = enum.auto()  # our call of the model, where every path ends


@lru_cache(maxsize=4096)
def role_of(file: str) -> Role:
    if file in _RUNNERS:
        return Role.RUNNER
    is_generator = os.path.isabs(file) and any(is_within(file, place) for place in _GENERATORS)
    return Role.GENERATOR if is_generator else Role.MODEL


def instruction(frame: FrameType) -> int:
    """The address of the call under way. It is unique for as long as its code is kept alive."""
    return id(frame.f_code) + frame.f_lasti


def caller(frame: FrameType) -> FrameType:
    """The nearest frame that is not a generator's."""
    while frame.f_back is not None and role_of(frame.f_code.co_filename) is Role.GENERATOR:
        frame = frame.f_back
    return frame


def location_of(frame: FrameType) -> str:
    return _location(frame.f_code, frame.f_code.co_qualname, frame.f_lasti)


@lru_cache(maxsize=4096)
def _location(code: CodeType, function: str, offset: int) -> str:
    line, _, column, _ = next(itertools.islice(code.co_positions(), offset // 2, None))
    return f"line {line}:{column} of {function}"


@lru_cache(maxsize=4096)
def has_while_loop(code: CodeType) -> bool:
    steps = {step.offset: step for step in dis.get_instructions(code)}
    jumps = (step for step in steps.values() if "BACKWARD" in step.opname)
    return any(
        steps[jump.argval].opname not in ("FOR_ITER", "SEND", "EXTENDED_ARG") for jump in jumps
    )


def users_line(frame: FrameType) -> str:
    """`file:line` of the nearest call outside installed packages; else of the package's own."""
    chosen = nearest = caller(frame)
    for outer in _outward(nearest):
        file = outer.f_code.co_filename
        if role_of(file) is Role.RUNNER:
            break
        is_library = is_installed(file) or file.startswith(_MADE_AT_RUN_TIME)
        if role_of(file) is Role.MODEL and not is_library:
            chosen = outer
            break
    return f"{chosen.f_code.co_filename.removeprefix(os.getcwd() + os.sep)}:{chosen.f_lineno}"


def _outward(frame: FrameType | None) -> Iterator[FrameType]:
    """The stack. A greenlet's, as in salabim, goes on in its parent's."""
    greenlet = sys.modules["greenlet"].getcurrent() if "greenlet" in sys.modules else None
    while frame is not None:
        yield frame
        frame = frame.f_back
        while frame is None and greenlet is not None and (greenlet := greenlet.parent) is not None:
            frame = greenlet.gr_frame
