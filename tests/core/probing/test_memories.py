"""A value that outlives a call is named if it changes the result, however late."""

import itertools
import random

import numpy as np
import pytest

from tests.opened import probed
from varred_core import advise


def record():
    best = 0.0

    def simulate():
        nonlocal best
        best = max(best, random.random())
        return best

    return simulate


def record_in_a_list():
    highest = [0.97]

    def simulate():
        highest[0] = max(highest[0], random.random())
        return highest[0]

    return simulate


def shop():
    stock = 200

    def simulate():
        nonlocal stock
        sold = min(random.randint(0, 2), stock)
        stock -= sold
        return sold

    return simulate


def wearing(after=100, scale=1.0):
    served = 0

    def simulate():
        nonlocal served
        served += 1
        return scale * random.expovariate(1) * (1.5 if served > after else 1)

    return simulate


def never_cleared():
    waits = []

    def simulate():
        waits.append(random.expovariate(1))
        return max(waits)

    return simulate


def with_a_default():
    def simulate(rng, history=[]):  # noqa: B006
        history.append(rng.random())
        return np.mean(history)

    return simulate


def from_an_iterator():
    rest = iter(np.linspace(0, 1, 1000))
    return lambda: next(rest)


MEMORIES = {
    "best": record,
    "highest": record_in_a_list,
    "stock": shop,
    "served": wearing,
    "waits": never_cleared,
    "history": with_a_default,
    "rest": from_an_iterator,
}


def warnings_of(model, **options):
    report = advise(model, n=400, seed=1, use="plain", **options)
    assert report.evaluations == 400
    return {warning["code"]: warning["message"] for warning in report.warnings}


@pytest.mark.parametrize("name", MEMORIES)
def test_a_memory_is_named(name):
    assert f"`{name}`" in warnings_of(MEMORIES[name]())["state-carried"]


@pytest.mark.parametrize("scale", [1, 1e200])
def test_a_count_that_changes_nothing_is_no_memory(scale):
    assert not warnings_of(wearing(after=400, scale=scale))


class Clinic:
    def __init__(self, summary):
        self.visits, self.summary = [], summary

    def run(self):
        self.visits.extend({"wait": random.expovariate(1)} for _ in range(5))
        return self.summary([visit["wait"] for visit in self.visits])


@pytest.mark.parametrize("summary", [max, min, lambda waits: np.median(waits) > 0.7])
@pytest.mark.parametrize("seed", range(4))
def test_a_list_that_outlives_the_replication_is_named_though_it_seldom_shows(summary, seed):
    clinic = Clinic(summary)
    report = advise(clinic.run, n=100, seed=seed, use="plain")
    (message,) = (w["message"] for w in report.warnings if w["code"] == "state-carried")
    assert "`visits`" in message
    assert len(clinic.visits) == 5 * report.evaluations
    assert all(0 < visit["wait"] < 100 for visit in clinic.visits)


def test_a_log_may_hold_a_whole_number_too_large_for_a_float():
    log = []

    def simulate():
        log.append(10**400)
        return random.random() + (len(log) < 0)

    assert not warnings_of(simulate)


def test_a_log_and_a_table_that_grows_on_demand_are_no_memories():
    log, squares = [], []

    def simulate():
        log.append(count := random.randrange(2000))
        squares.extend(k * k for k in range(len(squares), count + 1))
        return squares[log[-1]]

    assert not warnings_of(simulate)


def test_a_model_that_keeps_nothing_has_no_rows_run_again():
    assert not probed(lambda: random.random()).baselines


def test_a_resumed_run_still_warns(tmp_path):
    for _ in range(2):
        assert "state-carried" in warnings_of(wearing(), checkpoint=tmp_path / "run")


def test_a_difference_without_a_cause_may_be_a_memory():
    turns = itertools.cycle([0.1, 0.2, 0.3])
    assert "may be a memory" in warnings_of(lambda: next(turns))["outside-randomness"]
