"""Describe a failure of the user's code in their terms, with none of our frames."""

import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from varred_core.errors import ModelError
from varred_core.problems.installed import is_within

_OUR_CODE = str(Path(__file__).parents[1])


def user_traceback(error: BaseException) -> str:
    summary = traceback.TracebackException.from_exception(error)
    link: traceback.TracebackException | None = summary
    while link is not None:
        link.stack[:] = [
            frame
            for frame in link.stack
            if not (is_within(frame.filename, _OUR_CODE) or frame.filename.startswith("<frozen"))
        ]
        link = link.__cause__ or link.__context__
    return "".join(summary.format()).rstrip()


def failure(role: str, error: BaseException, inputs: Mapping[str, Any] | None = None) -> ModelError:
    where = f" at {describe_inputs(inputs)}" if inputs else ""
    cause = error if isinstance(error, ModelError) else user_traceback(error)
    return ModelError(f"{role} failed{where}:\n{cause}")


def describe_inputs(inputs: Mapping[str, Any]) -> str:
    """Inputs with all their digits, so that the call can be made again."""

    def show(value: Any) -> str:
        array = np.asarray(value)
        if array.size <= 200:
            return repr(array.tolist())
        return np.array2string(array, threshold=200, separator=", ")

    return ", ".join(f"{name}={show(value)}" for name, value in inputs.items())
