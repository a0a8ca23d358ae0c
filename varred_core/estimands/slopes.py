"""The derivative of a mean by a parameter, from four systems on shared draws.

    D(h) = (Y(x + h) - Y(x - h)) / 2h,   estimate = D(h) - b,   b = (D(2h) - D(h)) / 3

The mean of b is the bias of D(h) up to order h^2 (Richardson), however the payoff itself jumps.
Taking it off leaves a bias of order h^4, for which the interval allows all of b again.
"""

from dataclasses import dataclass

import numpy as np

from varred_core.arrays import Array
from varred_core.estimands.estimand import Columns, Estimand, figure, margins, spread_of
from varred_core.statistics.target import TargetReading

STENCIL = 1, -1, 2, -2
"""Where the systems stand, in steps."""


@dataclass(frozen=True, eq=False)
class Slope(Estimand):
    outputs: Array
    """The output's place in each system of the stencil."""
    step: float
    slope: float
    offset: float = 0.0
    width: int = 2

    @classmethod
    def of(cls, sample: Array, outputs: Array, step: float) -> "Slope":
        quotients = cls(outputs, step, 1.0).columns(sample)[0]
        scale = spread_of(quotients) if quotients.any() else spread_of(sample[:, outputs[0]]) / step
        return cls(outputs, step, max(scale, float(np.abs(quotients.mean()))))

    def outlier_to_move(self, shift: float, chance: float) -> float:
        """The event is a jump that the step crosses."""
        return 2 * self.step * shift / chance

    def columns(self, outputs: Array) -> Array:
        up, down, far_up, far_down = outputs[:, self.outputs].T
        near, far = (up - down) / (2 * self.step), (far_up - far_down) / (4 * self.step)
        bias = (far - near) / 3
        return np.asarray(np.array([near - bias, bias]) / self.slope)

    def read(self, columns: Columns, rows: int) -> TargetReading:
        main, bias = columns
        # Rows that hardly ever move show nothing of the side on which the next may fall.
        reaches = margins(main) if main.events is None else (main.half_width,) * 2
        below, above = (self.slope * (reach + abs(bias.value)) for reach in reaches)
        value, lasting = self.slope * main.value, max(abs(bias.value) - bias.half_width, 0.0)
        stderr, rounding = self.slope * main.stderr, self.slope * (main.rounding + lasting)
        return figure(value, stderr, value - below, value + above, rounding, main.events)
