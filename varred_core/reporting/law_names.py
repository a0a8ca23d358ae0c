"""The name by which the user's own code calls a law."""

import linecache
import random
import re

import numpy as np
from scipy import stats

_CALLED = re.compile(r"(\w+)(?=\(|\.rvs\()")
_NO_DRAWS = {"seed", "spawn", "getstate", "setstate", "get_state", "set_state"}


def name_at(where: str) -> str | None:
    """That of the one law that is drawn from at this `file:line`; None if that is unclear."""
    file, _, number = where.rpartition(":")
    line = linecache.getline(file, int(number)) if number.isdecimal() else ""
    names = set(filter(_is_a_law, _CALLED.findall(line.partition("#")[0])))
    return names.pop() if len(names) == 1 else None


def _is_a_law(name: str) -> bool:
    is_method = any(
        hasattr(kind, name) for kind in (random.Random, np.random.Generator, np.random.RandomState)
    )
    return (is_method and name not in _NO_DRAWS) or hasattr(getattr(stats, name, None), "rvs")
