"""Columns and headers for a CSV file that a spreadsheet may open."""

from collections.abc import Mapping

import numpy as np

from varred_core.arrays import Array

_STARTS_A_FORMULA = "=", "+", "-", "@", "\t", "\r"


def as_text(text: str) -> str:
    """With the mark that keeps a spreadsheet from running it as a formula, if it needs one."""
    return f"'{text}" if text.startswith(_STARTS_A_FORMULA) else text


def by_element(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """(n,) columns from (n, ...) arrays. An element is named as in `t[0]`."""
    return {
        f"{name}{list(index) or ''}": values[:, *index]
        for name, values in arrays.items()
        for index in np.ndindex(values.shape[1:])
    }
