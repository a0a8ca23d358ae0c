"""Open a model as `advise` does, and run it on points."""

import numpy as np

from varred_core.evaluation.budget import Budget
from varred_core.evaluation.clock import Clock
from varred_core.evaluation.evaluator import Evaluator
from varred_core.evaluation.goal import Goal
from varred_core.evaluation.price import Price
from varred_core.evaluation.workers import Workers
from varred_core.laws.points import Points
from varred_core.probing.first_calls import probe_model
from varred_core.problems.problem import as_problem


def evaluator_for(n=1000, seed=1, rtol=None):
    budget = Budget([Goal.checked(rtol, None, n, None, 0.95)], Clock(), Workers())
    return Evaluator(seed, budget, Price(budget), Workers())


def probed(problem, n=1000, seed=1):
    return probe_model(as_problem(problem), evaluator_for(n, seed))


def on_points(model, rows=40, seed=2):
    rng = np.random.default_rng(seed)
    return model.evaluate(Points.random(rng, rows, model.dimension), rng)


def values(problem, rows=40):
    return on_points(probed(problem).model, rows).values[:, 0]


def codes(found):
    return {finding.code for finding in found.findings}


def assert_mean(sample, exact):
    assert abs(sample.mean() - exact) <= 4 * sample.std() / len(sample) ** 0.5 + 1e-12
