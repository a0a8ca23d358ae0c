"""The chance that three stages end within an hour: a mix of three conditionings."""

import numpy as np
from scipy import stats

from varred_core import Auxiliary, Problem


def last_stage_fits(rate):
    return lambda one, other: -np.expm1(-rate * np.maximum(1 - one - other, 0))


# The exact chance is (1 - 1/e)^3. Try `--use conditioning`.
problem = Problem(
    lambda t: t.sum(axis=1),
    {"t": stats.expon(scale=[1, 1 / 2, 1 / 3])},
    below=1,
    auxiliary=[
        Auxiliary(("t[1]", "t[2]"), conditional_mean=last_stage_fits(1)),
        Auxiliary(("t[0]", "t[2]"), conditional_mean=last_stage_fits(2)),
        Auxiliary(("t[0]", "t[1]"), conditional_mean=last_stage_fits(3)),
    ],
)
