"""Share a budget among terms whose squared errors fall as powers of their rows."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from varred_core.arrays import Array

_WIDEST = 200.0  # of the logarithm of what one more run may be worth


@dataclass(frozen=True)
class Curves:
    """Each array has an entry for each term."""

    rows: Array
    squared_errors: Array
    """At those rows."""
    rates: Array
    costs: Array

    def __getitem__(self, terms: slice) -> "Curves":
        return Curves(*(each[terms] for each in vars(self).values()))

    def once_begun(self, budget: float) -> float:
        """What is left of it once every term but the first has run its rows."""
        return float(budget - self.rows[1:] @ self.costs[1:])

    def at(self, rows: Array) -> float:
        return float(self.squared_errors @ (rows / self.rows) ** -self.rates)

    def best_rows(self, more: float) -> Array:
        """For so much more cost. At the best, it cuts the error alike in every term that grows."""
        returns = self.rates * self.squared_errors / (self.rows * self.costs)
        returns = np.nan_to_num(returns / returns.max(), nan=1.0).clip(1e-30)

        def rows_at(level: float) -> Array:
            growth = (returns * np.exp(level)) ** (1 / (1 + self.rates))
            return np.asarray(self.rows * growth.clip(1))

        if more <= 0:
            return self.rows
        level = optimize.brentq(
            lambda at: (rows_at(at) - self.rows) @ self.costs - more, 0, _WIDEST
        )
        return rows_at(level)

    def reach(self, more: float) -> float:
        """The squared error after so much more cost."""
        return self.at(self.best_rows(more))
