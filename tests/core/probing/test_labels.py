"""Labels decide which number is which, between replications and between systems."""

from collections import Counter, namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.exact import tip_codes
from varred_core import Problem, ProblemError, Quantile, advise, compare

Visit, Reversed = namedtuple("Visit", "wait cost"), namedtuple("Reversed", "cost wait")
UNIFORM = {"u": stats.uniform()}


def either_way(labelled, u):
    return labelled if u < 0.5 else labelled[::-1]


def wards(u):
    visits = pd.DataFrame({"ward": ["a", "b"], "wait": [1 + u, 3 + u], "cost": [5 + u, 7 + u]})
    table = either_way(visits, u).groupby("ward", sort=False).mean()
    return table[either_way(["wait", "cost"], 2 * u % 1)]


def visit(u):
    return Visit(1 + u, 3 + u) if u < 0.5 else Reversed(3 + u, 1 + u)


def numbered(u):
    return either_way(pd.Series([1 + u, 3 + u]), u)


LABELLED = {
    "frame": (wards, {"wait[a]": 1, "wait[b]": 3, "cost[a]": 5, "cost[b]": 7}),
    "frame in a dict": (
        lambda u: {"t": wards(u)[["wait"]]},
        {"t[wait, a]": 1, "t[wait, b]": 3},
    ),
    "matrix": (lambda u: numbered(u).to_frame(), {"value[0, 0]": 1, "value[1, 0]": 3}),
    "named tuple": (visit, {"wait": 1, "cost": 3}),
    "named tuple in a dict": (lambda u: {"v": visit(u)}, {"v[wait]": 1, "v[cost]": 3}),
    "numbered series": (numbered, {"value[0]": 1, "value[1]": 3}),
    "series in a tuple": (
        lambda u: (u, wards(u)["wait"]),
        {"value[0]": 0, "value[1, a]": 1, "value[1, b]": 3},
    ),
    "dict in a dict": (
        lambda u: {"d": dict(either_way([("x", 1 + u), ("y", [2 + u, 3 + u])], u))},
        {"d[x]": 1, "d[y, 0]": 2, "d[y, 1]": 3},
    ),
}


def assert_means(report, exact):
    assert report.targets.keys() == exact.keys()
    for name, target in report.targets.items():
        assert abs(target["estimate"] - exact[name]) <= 4.5 * target["stderr"] + 1e-9, name


@pytest.mark.parametrize(("result", "offsets"), LABELLED.values(), ids=LABELLED)
def test_each_number_goes_by_its_labels(result, offsets):
    exact = {name: offset + 0.5 for name, offset in offsets.items()}
    for problem in (lambda rng: result(rng.random()), Problem(result, UNIFORM)):
        report = advise(problem, n=40, use="plain", seed=1)
        assert_means(report, exact)
        assert np.ptp([target["stderr"] for target in report.targets.values()]) < 1e-9


BATCHES = {
    "named tuple": (lambda u: Visit(u, 2 + u), lambda u: Reversed(1 + u, u), ("wait", "cost")),
    "numbered columns": (
        lambda u: {"t": pd.DataFrame({0: u, 1: 2 + u})},
        lambda u: {"t": pd.DataFrame({1: 1 + u, 0: u})},
        ("t[0]", "t[1]"),
    ),
}


@pytest.mark.parametrize(("first", "second", "names"), BATCHES.values(), ids=BATCHES)
def test_two_systems_are_matched_by_labels(first, second, names):
    report = compare(Problem(first, UNIFORM), Problem(second, UNIFORM), n=100, use="plain", seed=1)
    assert [report.targets[name]["estimate"] for name in names] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("target", "names"),
    [
        ("wait", {"wait[a]", "wait[b]"}),
        ("cost[b]", {"cost[b]"}),
        (Quantile("wait", 0.5), {"quantile(wait[a], 0.5)", "quantile(wait[b], 0.5)"}),
    ],
)
def test_a_target_may_give_only_the_outer_labels(target, names):
    problem = Problem(lambda rng: wards(rng.random()), target=target)
    assert advise(problem, n=60, use="plain", seed=1).targets.keys() == names


def test_a_named_tuple_can_still_be_asked_for_by_position():
    problem = Problem(lambda rng: Visit(rng.random(), 2), target="value[0]")
    assert_means(advise(problem, n=60, use="plain", seed=1), {"value[0]": 0.5})


def outcomes(u):
    return ["won"] * 2 if u < 0.5 else ["lost"] if u < 0.75 else []


COUNTS = {
    "Counter": (lambda u: Counter(outcomes(u)), "{}"),
    "in a dict": (lambda u: {"games": Counter(outcomes(u))}, "games[{}]"),
    "value_counts": (lambda u: {"games": pd.Series(outcomes(u)).value_counts()}, "games[{}]"),
}


@pytest.mark.parametrize(("result", "name"), COUNTS.values(), ids=COUNTS)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_absent_count_is_zero(result, name, seed):
    for problem in (lambda rng: result(rng.random()), Problem(result, UNIFORM)):
        report = advise(problem, n=300, use="plain", seed=seed)
        assert_means(report, {name.format("won"): 1, name.format("lost"): 0.25})
        assert "reading-taken" in tip_codes(report)
        assert report.evaluations <= 300


def test_counted_votes_go_by_the_candidate_and_not_by_the_winner():
    def election(rng):
        return {"votes": pd.Series(rng.choice([0, 1], 100, p=[0.45, 0.55])).value_counts()}

    assert_means(advise(election, n=200, use="plain", seed=16), {"votes[0]": 45, "votes[1]": 55})


def test_a_rare_key_can_be_named():
    problem = Problem(lambda rng: Counter(["rare" if rng.random() < 0.01 else 1]), target="rare")
    assert_means(advise(problem, n=2000, use="plain", seed=1), {"rare": 0.01})


def test_a_key_that_one_system_lacks_is_zero_there():
    def system(keys):
        return lambda rng: Counter([keys[rng.integers(2)]])

    report = compare(system("ab"), system("ac"), n=600, use="plain", seed=1)
    assert_means(report, {"a": 0, "b": 0.5, "c": -0.5})


def test_an_absent_name_of_a_plain_dict_is_refused_only_if_it_is_wanted():
    def simulate(rng):
        return {"u": (u := rng.random())} | ({"note": 1} if u < 0.9 else {})

    with pytest.raises(ProblemError, match=r"'note' is missing"):
        advise(simulate, n=200, seed=1)
    assert_means(advise(Problem(simulate, target="u"), n=200, use="plain", seed=1), {"u": 0.5})
