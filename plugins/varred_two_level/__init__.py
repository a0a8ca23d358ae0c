"""Two levels: a control Y whose mean is unknown, but which is cheap to sample by itself.

    E[X] = b E[Y] + E[X - b Y]

Each row of the model comes with r draws of Y alone, so one interval holds the errors of both
levels. With spreads s and costs c, the best split has n_i proportional to s_i / sqrt(c_i), that is
r = (s_cheap / s_model) sqrt(c_model / c_cheap). Giles (2008); Peherstorfer, Willcox and Gunzburger
(2016).
"""

from dataclasses import dataclass

import numpy as np

from varred_core import (
    Adjusted,
    Adjustment,
    Array,
    Batch,
    Chart,
    Estimator,
    Exhibit,
    Integrand,
    Learnt,
    NotApplicable,
    Pilot,
    Points,
    Technique,
    Variable,
    hookimpl,
)

_MOST_DRAWS_PER_ROW = 1024
_CHUNK_VALUES = 2**17
"""Cheap draws that are made at once, so that they stay in the cache."""
_PILOT_SHARE, _LEAST_PILOT, _MOST_PILOT = 1 / 32, 16, 1024
"""For the slope and the split. The variance is flat near the best ones, so rough ones will do."""
_PRESUMED_SAVING = 8
"""The user has said which level is the cheaper. Until timed, it is so by at least this factor."""
_TIMED_SHARE = 1 / 4
"""Of the pilot's rows, which run again to be timed."""
_COLLINEAR = 1e-8
_SHOWN_ROWS = 200


@dataclass(frozen=True)
class TwoLevel(Adjustment):
    """A control of unknown mean, estimated from its own cheap `sample`."""

    name = "two-level"
    order = 30

    cost: float | None = None
    """What one `sample` costs, as a fraction of one row of the model. By default it is measured."""

    def __post_init__(self) -> None:
        if self.cost is not None and not 0 < self.cost < np.inf:
            raise ValueError(f"cost must be positive, not {self.cost}.")

    def learn(self, pilot: Pilot) -> Learnt[Estimator]:
        if not any(variable.sampled for variable in pilot.variables):
            raise NotApplicable("no auxiliary has a `sample`, or it was tried as a version")
        rows = np.clip(_PILOT_SHARE * pilot.run_size, _LEAST_PILOT, _MOST_PILOT)
        points, batch = pilot.sample(int(rows))
        usable = [
            variable for variable in pilot.variables if variable.sampled and variable.is_in(batch)
        ]
        if not usable or batch.weights is not None:
            raise NotApplicable("it needs unweighted rows that show the auxiliary")
        target = batch.values[:, 0]
        variable = max(
            usable,
            key=lambda variable: (variable.values(batch) @ _slopes(variable, batch))[:, 0].var(),
        )
        assert variable.sampled is not None
        slopes = _slopes(variable, batch)
        explained = (variable.values(batch) @ slopes)[:, 0]
        cost = self.cost or _relative_cost(
            variable.sampled, pilot, points[: max(int(_TIMED_SHARE * len(points)), 1)]
        )
        best = np.nan_to_num(explained.std() / (target - explained).std() / np.sqrt(cost), nan=1)
        draws = int(np.clip(np.round(best), 1, _MOST_DRAWS_PER_ROW))
        # The cheap level's own error, 1 / r of the control's variance, shrinks the best slope.
        slopes *= draws / (draws + 1)
        scale = np.ptp(variable.values(batch), axis=0)
        price = draws * cost * pilot.integrand.cost
        levels = Levels(
            variable, variable.sampled, slopes, draws, np.where(scale > 0, scale, 1), price
        )
        text = (
            f"{draws} cheap draws of {variable.label} for each row, at {cost:.2g} of its cost each."
        )
        chart = Chart(
            "scatter",
            f"fitted {variable.label}",
            "target",
            explained[:_SHOWN_ROWS].tolist(),
            target[:_SHOWN_ROWS].tolist(),
        )
        return Learnt(levels, Exhibit(text, chart=chart), (variable.declaration("sample"),))


def _slopes(variable: Variable, batch: Batch) -> Array:
    x, y = variable.values(batch), batch.values
    return np.asarray(np.linalg.lstsq(x - x.mean(axis=0), y - y.mean(axis=0), rcond=_COLLINEAR)[0])


def _relative_cost(sampled: Integrand, pilot: Pilot, points: Points) -> float:
    def measure() -> Array:
        cheap = Points.random(pilot.rng, _PRESUMED_SAVING * len(points), sampled.dimension)
        model = pilot.seconds_per_row(points[: pilot.budget]) if pilot.budget else np.nan
        return np.array([model, min(pilot.seconds_per_row(cheap, sampled) for _ in range(2))])

    dear = pilot.integrand.cost
    counted = np.array([dear, min(sampled.cost, dear / _PRESUMED_SAVING)])
    model, cheap = pilot.relative_costs(counted, measure)
    return float(cheap / model)


@dataclass
class Levels(Estimator):
    variable: Variable
    sampled: Integrand
    slopes: Array
    draws: int
    scale: Array
    cost: float

    def adjust(self, batch: Batch, rng: np.random.Generator) -> Adjusted:
        rows, cheap = len(batch), []
        step = max(_CHUNK_VALUES // (self.draws * max(self.sampled.dimension, 1)), 1)
        for start in range(0, rows, step):
            count = min(step, rows - start)
            drawn = self.variable.values(self.sampled.sample(count * self.draws, rng))
            cheap.append(drawn.reshape(count, self.draws, -1).mean(axis=1))
        gap = self.variable.values(batch) - np.concatenate(cheap)
        checks = {self.variable.declaration("sample"): gap / self.scale}
        return Adjusted(batch.values - gap @ self.slopes, checks=checks)


@hookimpl
def varred_techniques() -> list[Technique]:
    return [TwoLevel()]
