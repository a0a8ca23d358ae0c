"""Read the result that a program prints."""

import json
import re
from contextlib import suppress
from typing import Any

_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))[dD]([+-]?\d+)|([+-]?\d*\.\d+)([+-]\d{3})")
"""`1.0D+03`; and `1.0-100`, where a long exponent has pushed the letter out."""


def number_in(text: str) -> float:
    """As Python, C or Fortran writes one. ValueError if it is none."""
    if match := _FORTRAN.fullmatch(text.strip()):
        text = "e".join(filter(None, match.groups()))
    return float(text)


def result_in(output: str) -> Any:
    """The number or the JSON that ends the output, after any log; None if there is neither."""
    lines = output.strip().splitlines() or [""]
    with suppress(ValueError):
        return number_in(lines[-1])
    for start in reversed(range(len(lines))):
        if lines[start].lstrip().startswith(("{", "[")):
            with suppress(ValueError):
                return json.loads("\n".join(lines[start:]))
    return None
