"""Fill `{name}`, `{name[0]}` and `{name:.3f}` with values. Any other braces are the program's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLACEHOLDER = re.compile(
    r"\{ ?(?P<name>[^\W\d]\w*)(?:\[(?P<index>\d+(?:, ?\d+)*)\])?"
    r"(?::(?P<format>[<>^]?[+ ]?\d*(?:d|(?:\.\d+)?[eEfFgG])))? ?\}"
)


def names_in(text: str, *, spaced: bool = True) -> list[str]:
    """With spaces inside its braces, a name that is not ours is likely code: `{ print }`."""
    return [match["name"] for match in _PLACEHOLDER.finditer(text) if spaced or match[0][1] != " "]


def is_placeholder(text: str) -> bool:
    return _PLACEHOLDER.fullmatch(text) is not None


def filled(text: str, values: Mapping[str, Any]) -> str:
    """Without a format, numbers keep all their digits. An array's elements are parted by spaces."""

    def value_for(match: re.Match[str]) -> str:
        if match["name"] not in values:
            return match[0]
        index = tuple(map(int, match["index"].split(","))) if match["index"] else ()
        elements = np.ravel(np.asarray(values[match["name"]])[index]).tolist()
        layout = re.sub("d$", ".0f", match["format"] or "")
        return " ".join(format(element, layout) for element in elements)

    return _PLACEHOLDER.sub(value_for, text)
