"""Fill `{name}` and `{name[0]}` with values. Any other braces belong to the program."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLACEHOLDER = re.compile(r"\{([^\W\d]\w*)(?:\[(\d+(?:, ?\d+)*)\])?\}")


def names_in(text: str) -> list[str]:
    return [match[1] for match in _PLACEHOLDER.finditer(text)]


def is_placeholder(text: str) -> bool:
    return _PLACEHOLDER.fullmatch(text) is not None


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Numbers keep all their digits. An array's elements are parted by spaces."""

    def value_for(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        index = tuple(map(int, match[2].split(","))) if match[2] else ()
        return " ".join(map(str, np.ravel(np.asarray(values[match[1]])[index]).tolist()))

    return _PLACEHOLDER.sub(value_for, text)
