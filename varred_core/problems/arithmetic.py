"""Is a model plain arithmetic, which its author could rewrite for arrays?"""

import inspect
import numbers
from collections.abc import Iterator
from types import CodeType, FunctionType

import numpy as np

_NUMERICAL = {"builtins", "cmath", "math", "numpy", "random", "scipy", "statistics"}
_NOT_ARITHMETIC = {"open", "getstate", "get_state", "bit_generator", "shuffle", "pop", "remove"}
_DATA = numbers.Number, str, np.ndarray, list, tuple, dict, type(None)


def is_plain_arithmetic(model: object, seen: frozenset[object] = frozenset()) -> bool:
    """False for one with processes, an event list or any package but the numerical ones."""
    if isinstance(model, _DATA):
        return True
    home = model.__name__ if inspect.ismodule(model) else getattr(model, "__module__", None)
    if (home or type(model).__module__).partition(".")[0] in _NUMERICAL:
        return True
    if not isinstance(model, FunctionType):
        return False
    if model in seen:
        return True
    codes = list(_with_nested(model.__code__))
    if any(code.co_flags & inspect.CO_GENERATOR and code.co_name != "<genexpr>" for code in codes):
        return False
    if any(_NOT_ARITHMETIC.intersection(code.co_names) for code in codes):
        return False
    used = [model.__globals__.get(name) for code in codes for name in code.co_names]
    used += inspect.getclosurevars(model).nonlocals.values()
    return all(is_plain_arithmetic(value, seen | {model}) for value in used)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
