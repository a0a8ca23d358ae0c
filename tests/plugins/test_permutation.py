from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.exact import assert_near, example
from varred_core import Problem, UsageError, advise
from varred_permutation import unfinished_at_one

is_cut = example("network")["is_cut"]


def grid_links(side):
    nodes = np.arange(side * side).reshape(side, side)
    return [
        *zip(nodes[:, :-1].flat, nodes[:, 1:].flat, strict=True),
        *zip(nodes[:-1].flat, nodes[1:].flat, strict=True),
    ]


def corners_apart(side):
    def model(up):
        up, reached = up.T.astype(bool), np.zeros((side * side, len(up)), bool)
        reached[0], count = True, 0
        while count < (count := reached.sum()):
            for works, (a, b) in zip(up, grid_links(side), strict=True):
                reached[[a, b]] |= works & (reached[a] | reached[b])
        return ~reached[-1]

    return model


def exact_chance_apart(side, q):
    """Sweep the links, keeping how the nodes on the frontier are joined. Node 0 stays on it."""
    links = sorted(grid_links(side), key=max)
    states = {(0,) + (None,) * (side * side - 1): 1.0}
    for number, (a, b) in enumerate(links):
        needed = {0, side * side - 1, *np.ravel(links[number + 1 :])}
        following = {}
        for labels, chance in states.items():
            apart = [
                (-node if node in (a, b) and label is None else label)
                for node, label in enumerate(labels)
            ]
            joined = [apart[a] if label == apart[b] else label for label in apart]
            for outcome, weight in ((apart, q), (joined, 1 - q)):
                names = {}
                key = tuple(
                    names.setdefault(label, len(names))
                    if node in needed and label is not None
                    else None
                    for node, label in enumerate(outcome)
                )
                following[key] = following.get(key, 0) + chance * weight
        states = following
    return sum(chance for labels, chance in states.items() if labels[0] != labels[-1])


def test_the_bridge_to_one_percent():
    report = advise(example("network")["problem"], use="permutation", rtol=0.01, seed=1)
    assert_near(report, 2.001995002e-6)
    assert report.converged
    assert not report.warnings


def test_the_default_advisor_finds_it():
    report = advise(example("network")["problem"], rtol=0.01, seed=1)
    assert "permutation" in report.plan
    assert_near(report, 2.001995002e-6)


@pytest.mark.slow
def test_a_six_by_six_grid_agrees_with_an_exact_sweep():
    problem = Problem(corners_apart(6), {"up": stats.bernoulli(np.full(60, 0.999))})
    assert_near(advise(problem, use="permutation", n=150_000, seed=1), exact_chance_apart(6, 1e-3))


def test_unequal_links_coded_as_failures_with_the_reliability_as_target():
    q = np.array([0.01, 0.2, 0.05, 0.001, 0.3])
    states = np.array(list(product([0, 1], repeat=5)))
    truth = np.where(states, q, 1 - q).prod(axis=1) @ ~is_cut(1 - states)
    problem = Problem(lambda down: ~is_cut(1 - down), {"down": stats.bernoulli(q)})
    assert_near(advise(problem, use="permutation", n=50_000, seed=1), truth)


def test_sixty_unequal_stages_do_not_cancel():
    rates = np.cumsum(np.linspace(5, 9, 60))[::-1]
    with localcontext(prec=200):
        exact = [Decimal(each) for each in rates[:57]]
        truth = sum((-a).exp() * np.prod([b / (b - a) for b in exact if b != a]) for a in exact)
    assert unfinished_at_one(rates[None, :57], np.array([57]))[0] == pytest.approx(
        float(truth), rel=1e-10, abs=0
    )


def test_a_structure_that_is_not_monotone_is_refused():
    problem = Problem(lambda up: up.sum(axis=1) % 2, {"up": stats.bernoulli(np.full(5, 0.9))})
    with pytest.raises(UsageError, match="not monotone"):
        advise(problem, use="permutation", n=10_000, seed=1)
