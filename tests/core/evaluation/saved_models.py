"""The calls behind the files in saved/, which hold these functions' fingerprints: do not edit them.

A simulation's draws depend on its line, so add new functions below the old.
Run as a script, this makes the files with whichever release of varred is installed.
"""

import math
import sys
from collections import namedtuple
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import stats

from varred_core import Problem, Quantile, Ratio, advise, compare

CUBE = {"u": stats.uniform(0, [1, 1, 1])}
Pair = namedtuple("Pair", ["low", "high"])


class Meter:
    """Counts the rows that are run, and stops the run after so many."""

    def __init__(self):
        self.reset()

    def reset(self, lasts=math.inf):
        self.rows, self.lasts = 0, lasts

    def add(self, rows):
        if self.rows + rows > self.lasts:
            raise KeyboardInterrupt
        self.rows += rows


METER = Meter()


def smooth(u):
    METER.add(len(u))
    return np.exp(u.sum(axis=1))


def total(u):
    METER.add(len(u))
    return {"y": u.sum(axis=1)}


def doubled(u):
    return {"y": 2 * total(u)["y"]}


def both(u):
    return {"a": smooth(u), "b": u.sum(axis=1)}


def labelled(u):
    METER.add(len(u))
    return Pair(u.min(axis=1), u.max(axis=1))


def longest(rng):
    METER.add(1)
    return max(rng.exponential(), rng.exponential())


def seeded(seed):
    METER.add(1)
    return np.random.default_rng(seed).exponential()


SMOOTH, TOP_TENTH = (math.e - 1) ** 3, 3 - 0.6 ** (1 / 3)
MEAN, QUANTILE = Problem(smooth, CUBE), Problem(total, CUBE, target=Quantile("y", 0.9))

# The systems, the call's options, the rows after which it was killed, and the first true value.
CALLS = {
    "mean": ([MEAN], {"n": 300}, math.inf, SMOOTH),
    "mean_killed": ([MEAN], {"n": 500}, 300, SMOOTH),
    "quantile": ([QUANTILE], {"n": 400}, math.inf, TOP_TENTH),
    "quantile_killed": ([QUANTILE], {"n": 600}, 400, TOP_TENTH),
    "quantiles": (
        [Problem(doubled, CUBE, target=Quantile("y", 0.9)), QUANTILE],
        {"n": 8400},
        math.inf,
        TOP_TENTH,
    ),
    "ratio": ([Problem(both, CUBE, target=Ratio("a", "b"))], {"n": 300}, math.inf, SMOOTH / 1.5),
    "comparison_killed": ([MEAN, Problem(total, CUBE)], {"n": 800}, 500, SMOOTH - 1.5),
    "simulation_killed": ([longest], {"n": 400}, 250, 1.5),
    "labelled": ([Problem(labelled, CUBE)], {"n": 200}, math.inf, 0.25),
    "sums_killed": (
        [Problem(smooth, CUBE, above=math.exp(2))],
        {"n": 10**6, "use": "antithetic"},
        600_000,
        1 / 6,
    ),
    "strata": ([MEAN], {"n": 300, "use": "stratification"}, math.inf, SMOOTH),
    "seeded": ([seeded], {"n": 100}, math.inf, 1.0),
}


def call(name, lasts=math.inf, **options):
    systems, stored, _, _ = CALLS[name]
    METER.reset(lasts)
    return (advise if len(systems) == 1 else compare)(*systems, **stored | options)


if __name__ == "__main__":
    prefix, *names = sys.argv[1:]
    for name in names or CALLS:
        with suppress(KeyboardInterrupt):
            call(name, CALLS[name][2], seed=1, checkpoint=Path(f"{prefix}_{name}.varred"))
