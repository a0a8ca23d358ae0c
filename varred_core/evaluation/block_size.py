"""How many rows go to the model at once."""

import math

from varred_core.evaluation.budget import floor_power_of_two
from varred_core.models.integrand import Integrand, innermost

_BLOCK_VALUES = 720_000  # enough to dwarf a block's fixed cost, and few enough to stay in cache
_LEAST_WIDTH = 4  # a row's temporaries take room even where it has one coordinate
# A wide model often loops over its columns, and is slow if those are short: (rows, most values).
_LONG_COLUMNS = (2048, 2**19), (256, 2**21)
_PYTHON_ROW, _ARRAY_VALUE = 1000.0, 40.0  # nominal nanoseconds: only Python code per row is slower
_MOST_PYTHON_ROWS = 1024
_PYTHON_BLOCKS, _FINE_BLOCKS = 16, 48
_LEAST_ARRAY_ROWS = 16
_WORTH_SETTING_UP, _MOST_FOR_THAT = 8e6, 128  # nanoseconds; and rows, since a price may be too low


def block_rows(
    integrand: Integrand,
    total: int,
    shares: int = 1,
    price: float = math.inf,
    *,
    fine: bool = False,
) -> int:
    """The rows in a block: a power of two that does not depend on the workers.

    `total` rows make at least `shares` blocks, for workers to divide. A model that runs row by row
    gains little from large blocks, so it gets more, as far as each repays setting up its systems at
    this `price`; and `fine` ones, if a row may take minutes.
    """
    width = max(integrand.dimension, integrand.footprint, _LEAST_WIDTH)
    rows = max(_BLOCK_VALUES // width, *(min(most, room // width) for most, room in _LONG_COLUMNS))
    if innermost(integrand).cost > _PYTHON_ROW + _ARRAY_VALUE * width:
        blocks = _FINE_BLOCKS if fine else max(_PYTHON_BLOCKS // max(integrand.evaluations, 1), 1)
        least = int(min(_WORTH_SETTING_UP / price, _MOST_FOR_THAT))
        rows = min(rows, _MOST_PYTHON_ROWS, total // shares, max(total // blocks, least))
    elif shares > 1 or fine:
        rows = min(rows, max(total // max(shares, 2), _LEAST_ARRAY_ROWS))
    return floor_power_of_two(rows)
