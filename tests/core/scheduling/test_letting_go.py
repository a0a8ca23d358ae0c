"""Models that are left to their real generators, because steering them does not pay."""

import pickle
import random
import threading
import time
from functools import partial
from unittest import mock

import cloudpickle
import numpy as np
import pytest

from tests.exact import codes
from tests.opened import assert_mean, probed
from varred_core import Problem, UsageError, advise
from varred_core.capture.lasting import has_the_generators_to_itself
from varred_core.models.native import Native
from varred_core.scheduling import letting_go

UNSTEERED = id(random.random)
OLDER = random.Random(1), np.random.default_rng(2), np.random.RandomState(3)


@pytest.fixture(autouse=True)
def alone(monkeypatch, simulated_time):
    monkeypatch.setattr(letting_go, "has_the_generators_to_itself", lambda: True)


def parity(*draws):
    """No plan gains on it, and it is five times slower when it is steered. Its mean is a half."""
    time.sleep(2e-4 if id(random.random) == UNSTEERED else 1e-3)
    return sum(draw() < 0.3 for draw in draws for _ in range(40 // len(draws))) % 2


def seeds_the_global(seed):
    random.seed(seed)
    return parity(random.random)


LET_GO = {
    "global": lambda: parity(random.random, np.random.random),
    "older": lambda: parity(*(generator.random for generator in OLDER)),
    "rng": lambda rng: parity(rng.random, random.random),
    "seed": lambda seed: parity(random.Random(seed).random),
    "named seed": lambda days=1, seed=42: parity(np.random.default_rng(seed).random),
    "no seed": lambda: parity(np.random.default_rng().random),
    "seeds the global": seeds_the_global,
}


def states():
    legacy = (each.get_state() for each in (np.random, OLDER[2]))
    numpys = OLDER[1].bit_generator.state, *legacy
    return random.getstate(), OLDER[0].getstate(), pickle.dumps(numpys)


@pytest.mark.parametrize("name", LET_GO)
def test_a_model_that_is_let_go_replays_and_leaves_the_generators_as_they_were(name):
    before = states()
    report = advise(LET_GO[name], seconds=1.5, seed=1)
    assert report.plan == ["plain"]
    assert "ran by itself" in report.reason
    assert "timing-decided" in codes(report)
    assert report.evaluations > 2 * 1500
    assert abs(report.estimate - 0.5) < 4 * report.stderr
    assert states() == before
    assert advise(LET_GO[name], **report.replay).estimate == report.estimate


def freezes_the_next(seed):
    result = parity(random.random, random.Random(seed).random)
    random.seed(42)
    return result


def goes_back():
    state = random.getstate()
    result = parity(random.random)
    random.setstate(state)
    return result


def suspended_draws():
    generator = random.Random(4)
    while True:
        yield generator.random()


SUSPENDED = suspended_draws()
next(SUSPENDED)


def rarely(action):
    """A model that does so once in 3,000 replications, and so in none of its first."""

    def model():
        if random.random() < 1 / 3000:
            action()
        return parity(random.random, OLDER[0].random)

    return model


def imports_more():
    import a_module_that_seeds  # noqa: F401


class Keeper:
    def __init__(self):
        self.generator = np.random.default_rng(7)

    def simulate(self):
        if self.generator.random() < 1 / 3000:
            self.__init__()
        return parity(self.generator.random)


@pytest.mark.parametrize(
    "model",
    [
        rarely(partial(random.seed, 10)),
        rarely(np.random.seed),
        rarely(imports_more),
        Keeper().simulate,
    ],
    ids=["alias", "numpy's alias", "import", "a new generator"],
)
def test_a_rare_branch_that_may_start_a_stream_again_bars_it(model):
    assert Native.of(probed(model).model).most_rows == 0


def test_a_rare_branch_that_only_draws_does_not():
    assert Native.of(probed(rarely(random.random)).model).most_rows == np.inf


HELD = {
    "freezes the next": freezes_the_next,
    "goes back": goes_back,
    "system's seed": lambda: parity(random.Random().random),
    "hidden": lambda: parity(lambda: next(SUSPENDED)),
    "varied": Problem(lambda: parity(random.Random(42).random), vary_seeds=True),
}


@pytest.mark.parametrize("name", HELD)
def test_a_model_that_a_plain_loop_would_change_is_not_let_go(name):
    hidden = SUSPENDED.gi_frame.f_locals["generator"]
    before = states(), hidden.getstate()
    report = advise(HELD[name], seconds=1.5, seed=1)
    assert "ran by itself" not in report.reason
    assert abs(report.estimate - 0.5) < 4 * report.stderr
    assert (states(), hidden.getstate()) == before


@pytest.mark.parametrize(
    ("atol", "n", "is_let_go"), [(0.015, None, True), (0.03, None, False), (0.015, 10**4, False)]
)
def test_under_a_tolerance_only_a_long_wait_is_cut(atol, n, is_let_go):
    report = advise(LET_GO["seed"], atol=atol, n=n, seed=1)
    assert report.converged
    assert ("ran by itself" in report.reason) == is_let_go


def test_a_model_that_stays_steered_is_told_what_that_costs():
    report = advise(HELD["varied"], seconds=3, seed=1)
    plain_seconds = 2e-4 * 0.25 * (1.96 / (report.interval[1] - report.estimate)) ** 2
    assert report.efficiency == pytest.approx(plain_seconds / report.seconds, rel=0.1)


def test_a_record_that_does_not_end_the_run_is_refused():
    with pytest.raises(UsageError, match="no replay"):
        advise(LET_GO["seed"], n=1000, seed=1, timing="0=0")


def test_a_plan_that_repays_its_steering_is_kept():
    def total(seed):
        time.sleep(2e-4 if id(random.random) == UNSTEERED else 1e-3)
        generator = random.Random(seed)
        return sum(generator.random() for _ in range(3))

    assert advise(total, seconds=1.5, seed=1).efficiency > 100


def test_a_script_s_gain_in_time_is_over_its_own_pace():
    def script(paths=1000, seed=1):
        time.sleep(paths * (1e-6 if id(random.random) == UNSTEERED else 3e-6))
        return np.abs(np.random.default_rng(seed).normal(size=(paths, 4)).sum(axis=1)).mean()

    report = advise(Problem(script, size="paths"), seconds=3, seed=1)
    plain_paths = 4 * (1 - 2 / np.pi) * (1.96 / (report.interval[1] - report.estimate)) ** 2
    error = np.sqrt(2 / 95)  # of the plain variance, from its 96 calls
    assert report.efficiency == pytest.approx(1e-6 * plain_paths / report.seconds, rel=3 * error)
    assert "whole batch" in str(report)
    assert advise(Problem(script, size="paths"), **report.replay).estimate == report.estimate


def test_seeds_from_a_narrow_range_are_not_used_up():
    def narrow(seed):
        return np.random.RandomState(seed * 10_000).random()

    assert Native.of(probed(narrow).model).most_rows == 2**18 / 16


def test_our_own_workers_do_not_count_as_other_threads():
    advise(lambda rng: rng.random(), n=50, workers=2)
    ours = [each for each in threading.enumerate() if "ExecutorManager" in each.name]
    assert ours
    with mock.patch("threading.enumerate", return_value=ours):
        assert has_the_generators_to_itself()
    with mock.patch("threading.enumerate", return_value=[threading.Thread(daemon=False)]):
        assert not has_the_generators_to_itself()


def test_a_worker_seeds_its_copies_of_the_generators():
    draw, older = random.random, np.random.default_rng(5)
    sent = Native.of(probed(lambda: draw() * random.random() * older.random()).model)
    payload = cloudpickle.dumps(sent)
    first, again, other = (
        pickle.loads(payload).sample(4000, np.random.default_rng(seed)).values[:, 0]
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert np.array_equal(first, sent.sample(4000, np.random.default_rng(1)).values[:, 0])
    assert_mean(first * other, 1 / 64)
