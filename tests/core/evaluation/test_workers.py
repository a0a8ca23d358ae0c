"""The answer does not depend on who computes it."""

import itertools
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import threadpoolctl
from distributed import Client, LocalCluster
from scipy import stats

from tests.exact import bridge, example
from varred_core import ModelError, Problem, ProblemError, UsageError, advise
from varred_core.evaluation.shipping import Parcel, Surroundings

pytestmark = pytest.mark.xdist_group("workers")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["processes", pytest.param("dask", marks=pytest.mark.slow)])
def elsewhere(request):
    return (
        {"workers": 2}
        if request.param == "processes"
        else {"executor": request.getfixturevalue("client")}
    )


def answer(report):
    return report.targets, report.plan, report.evaluations, report.variance_ratio


def closure(shape):
    return lambda rng: sum(rng.gamma(shape) for _ in range(rng.poisson(3)))


PROBLEMS = {
    "declared": (bridge(), {"rtol": 1e-4}),
    "closure": (closure(2.5), {"n": 6000}),
    "strata": (example("poisson_mixture")["stratified"], {"n": 200_000, "strategy": "tree"}),
    "rare": (example("ruin")["problem"], {"rtol": 0.1}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "options"), PROBLEMS.values(), ids=PROBLEMS)
def test_the_answer_is_the_same_bit_for_bit(problem, options, elsewhere):
    here = advise(problem, seed=1, **options)
    assert answer(advise(problem, **here.replay, **elsewhere)) == answer(here)


@pytest.mark.slow
def test_any_executor_will_do():
    with ThreadPoolExecutor(3) as threads:
        assert answer(advise(closure(2), n=4000, seed=1, executor=threads)) == answer(
            advise(closure(2), n=4000, seed=1)
        )


class SkippingClock:
    """The real time, but for a long pause while one of the parcels is opened."""

    def __init__(self, slow_opening):
        self.real, self.openings, self.slow_opening = time.perf_counter, 0, slow_opening

    def __call__(self):
        return self.real() + 400 * (self.openings >= self.slow_opening)


class SlowToImport:
    def __init__(self, power):
        self.power = power

    def __setstate__(self, state):
        vars(self).update(state)
        time.perf_counter.openings += 1

    def __call__(self, u):
        return u.sum(axis=1) ** self.power


@pytest.mark.slow
@pytest.mark.parametrize("slow_opening", range(1, 6))  # the run sends five parcels
def test_a_workers_slow_start_is_not_charged_to_the_pilots(monkeypatch, slow_opening):
    problem = Problem(SlowToImport(1 + slow_opening / 8), {"u": stats.uniform([0, 0, 0])})
    options = {"n": 100_000, "seconds": 1000, "seed": 1}
    here = advise(problem, **options)
    monkeypatch.setattr(time, "perf_counter", clock := SkippingClock(slow_opening))
    with ThreadPoolExecutor(1) as thread:
        there = advise(problem, **options, executor=thread)
    assert clock.openings >= slow_opening
    assert (there.targets, there.plan) == (here.targets, here.plan)


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_changes_nothing(tmp_path, elsewhere):
    parent, marker = os.getpid(), tmp_path / "died"

    def simulate(rng):
        u = rng.random()
        if u > 0.999 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return u

    options = {"n": 20_000, "seed": 1, "use": "plain"}
    assert answer(advise(simulate, **options, **elsewhere)) == answer(advise(simulate, **options))
    assert marker.exists()


def test_a_models_exception_comes_back_with_its_frames(elsewhere):
    def fragile(rng):
        return 1 / (rng.random() < 0.9999)

    with pytest.raises(ModelError, match=r"(?s)in fragile.*ZeroDivisionError") as caught:
        advise(fragile, n=200_000, use="plain", seed=1, **elsewhere)
    assert caught.value.report.estimate == 1


@pytest.mark.slow
def test_workers_use_one_blas_thread(elsewhere):
    def threads(u):
        return u * 0 + max(
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        )

    assert (
        advise(Problem(threads, {"u": stats.uniform()}), n=500, seed=1, **elsewhere).estimate == 1
    )


def test_a_problem_that_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(ProblemError, match="cannot be sent to workers"):
        advise(lambda rng: rng.random() + lock.locked(), n=1000, workers=2)


@pytest.mark.slow
def test_a_file_and_its_sibling_travel_to_a_scheduler(tmp_path, client):
    (tmp_path / "travelling.py").write_text("def square(x):\n    return x * x\n")
    (tmp_path / "p.py").write_text(
        "import travelling\nsimulate = lambda rng: travelling.square(rng.random())\n"
    )

    def estimate(*flags):
        command = [
            sys.executable,
            "-m",
            "varred_core",
            "advise",
            tmp_path / "p.py",
            "-n",
            "3000",
            "--seed",
            "1",
        ]
        return json.loads(subprocess.check_output([*command, "--json", *flags]))["estimate"]

    assert (
        estimate("--scheduler", client.scheduler.address)
        == estimate("--workers", "2")
        == estimate()
    )


@pytest.mark.slow
def test_a_model_that_kills_every_worker_gets_a_clear_error(elsewhere):
    parent = os.getpid()
    with pytest.raises(ModelError, match="workers died"):
        advise(
            lambda rng: rng.random() if os.getpid() == parent else os._exit(1), n=1000, **elsewhere
        )


def test_a_dask_client_with_no_workers_or_closed_is_explained():
    with (
        LocalCluster(n_workers=0, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster, set_as_default=False) as idle,
        pytest.raises(UsageError, match="has no workers"),
    ):
        advise(closure(2), seconds=1, executor=idle)
    with pytest.raises(UsageError, match="client is closed"):
        advise(closure(2), n=100, executor=idle)


def test_an_executor_that_was_shut_down_is_explained():
    with ThreadPoolExecutor(1) as finished:
        pass
    with pytest.raises(UsageError, match="after shutdown"):
        advise(closure(2), n=100, executor=finished)


class SlowToGather:
    """A Dask client whose results are ready at once, and take a second to fetch."""

    asynchronous, status, cluster = False, "running", None

    def __init__(self):
        self.timeouts = 0

    def nthreads(self):
        return {"worker": 1}

    def submit(self, function, *arguments, pure):
        def result(timeout):
            if timeout < 1:
                self.timeouts += 1
                assert self.timeouts < 1000, "it would never end"
                raise TimeoutError
            return function(*arguments)

        return SimpleNamespace(result=result, done=lambda: True, cancel=lambda: None)


def test_a_result_that_is_slow_to_gather_is_waited_for():
    here = advise(closure(2), n=100, seed=1)
    assert answer(advise(closure(2), n=100, seed=1, executor=SlowToGather())) == answer(here)


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_what_to_change(tmp_path):
    (script := tmp_path / "unguarded.py").write_text(
        "import concurrent.futures, multiprocessing, varred_core\n"
        "pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context('spawn'))\n"
        "varred_core.advise(lambda rng: rng.random(), n=50, executor=pool)\n"
    )
    failed = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert 'under `if __name__ == "__main__":`' in failed.stderr


def test_a_counter_travels_with_its_place():
    serial = itertools.count(5, 2)
    next(serial)
    parcel = Parcel.of(lambda: next(serial), Surroundings(tuple(sys.path)))
    assert parcel.open()() == 7
