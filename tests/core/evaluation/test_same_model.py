"""Workers run the caller's own model, or the run is refused."""

import json
import os
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

from tests.exact import assert_near, codes
from varred_core import Problem, ProblemError, advise, compare
from varred_core.problems.loading import load_problems

pytestmark = pytest.mark.xdist_group("workers")

OPTIONS = {"n": 400, "seed": 1, "use": "plain"}
CACHED_MEAN = """
    import functools
    MEAN = 1.0

    @functools.cache
    def mean():
        return MEAN

    def simulate(rng):
        return mean() + rng.random()
"""


@pytest.fixture
def load(tmp_path):
    """Writes the files, and loads those named p.py and q.py."""

    def load(files):
        for name, source in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(textwrap.dedent(source))
        return load_problems(*(str(tmp_path / f) for f in files if f.endswith(("p.py", "q.py"))))

    yield load
    load_problems()


def assert_same_on_workers(problem):
    here = advise(problem, **OPTIONS)
    there = advise(problem, **OPTIONS, workers=2)
    assert (there.targets, there.evaluations) == (here.targets, here.evaluations)
    return there


@pytest.mark.slow
def test_a_setting_read_through_a_cache_travels(load):
    (problem,) = load({"model.py": CACHED_MEAN, "p.py": "from model import simulate"})
    sys.modules["model"].MEAN = 5.0
    assert_near(assert_same_on_workers(problem), 5.5)


@pytest.mark.slow
def test_a_cache_filled_before_the_setting_changed_is_refused(load):
    (problem,) = load({"p.py": CACHED_MEAN + "    mean()\n    MEAN = 5.0"})
    with pytest.raises(ProblemError, match=r"workers do not run the model.*1\.\d+ here and 5\.\d+"):
        advise(problem, **OPTIONS, workers=2)


def test_a_change_to_an_installed_package_is_refused(monkeypatch):
    monkeypatch.setattr(json, "__version__", "longer than it was")
    problem = Problem(lambda u: u * len(json.__version__), {"u": stats.uniform()})
    with pytest.raises(ProblemError, match="workers do not run the model"):
        advise(problem, **OPTIONS, workers=2)


def test_every_call_of_the_check_is_counted(tmp_path):
    def simulate(rng):
        with (tmp_path / "calls").open("a") as calls:
            calls.write(".")
        return rng.random()

    report = advise(simulate, **OPTIONS, workers=2)
    assert (tmp_path / "calls").stat().st_size == report.evaluations <= OPTIONS["n"]


def test_recursive_caches_cached_properties_and_circular_imports_travel(load):
    (problem,) = load(
        {
            "ping.py": "import pong\nONE = 1",
            "pong.py": "import ping",
            "p.py": """
                import functools, ping
                ping.ONE = 2

                @functools.lru_cache(maxsize=8)
                def factorial(k):
                    return k * factorial(k - 1) if k else ping.pong.ping.ONE

                class Model:
                    @functools.cached_property
                    def scale(self):
                        return factorial(3)

                def simulate(rng):
                    return Model().scale * rng.random()
            """,
        }
    )
    assert_near(assert_same_on_workers(problem), 6)


LOCKED = """
    import threading
    GUARD = threading.Lock()

    def simulate(rng):
        with GUARD:
            return rng.random()
"""


def test_a_lock_in_a_problem_file_is_named(load):
    with pytest.raises(ProblemError, match=r"cannot be sent to workers.*lock named 'GUARD'"):
        advise(*load({"p.py": LOCKED}), **OPTIONS, workers=2)


def test_a_lock_in_a_neighbour_is_made_again_by_importing(load):
    source = "import guarded\nsimulate = lambda rng: guarded.simulate(rng)"
    assert_same_on_workers(*load({"guarded.py": LOCKED, "p.py": source}))


def test_reused_workers_follow_the_callers_folder_and_environment(tmp_path, monkeypatch):
    def simulate(rng):
        return rng.random() + len(os.environ["SHIFT"]) + len(os.listdir())

    for shift in ("a", "bb"):
        (tmp_path / shift).touch()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("SHIFT", shift)
        assert_near(assert_same_on_workers(simulate), 0.5 + 2 * len(shift))


LAZY = "def simulate(rng):\n    from model.rates import RATE\n    return RATE * rng.random()"


def test_reused_workers_forget_the_last_problems_neighbours(load):
    for rate in (1, 3):
        files = {f"{rate}/model/rates.py": f"RATE = {rate}", f"{rate}/p.py": LAZY}
        assert_near(assert_same_on_workers(*load(files)), rate / 2)


IMPORTS = {
    "at the top": "from model import rates\nsimulate = lambda rng: rates.RATE * rng.random()",
    "when called": LAZY,
    "by name": "from importlib import import_module\n"
    "simulate = lambda rng: import_module('model.rates').RATE * rng.random()",
}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("marker", ["__init__.py", "README"], ids=["package", "namespace"])
@pytest.mark.parametrize("source", IMPORTS.values(), ids=IMPORTS)
def test_two_files_each_have_their_own_package(load, source, marker, workers):
    files = {}
    for rate in (3, 1):
        files |= {f"{rate}/model/rates.py": f"RATE = {rate}", f"{rate}/model/{marker}": ""}
        files[f"{rate}/p.py"] = source
    assert_near(compare(*load(files), **OPTIONS, workers=workers), 1)


def test_two_files_each_have_the_folders_that_they_add(load):
    source = "import sys, pathlib\nsys.path.append(str(pathlib.Path(__file__).parents[1]))\n" + LAZY
    files = {}
    for rate in (3, 1):
        files |= {f"{rate}/model/rates.py": f"RATE = {rate}", f"{rate}/studies/p.py": source}
    with ThreadPoolExecutor(2) as threads:
        assert_near(compare(*load(files), **OPTIONS, executor=threads), 1)


def test_two_files_in_one_folder_may_set_a_neighbour_differently(load):
    setting = "import model\nmodel.MEAN = {}\nsimulate = model.simulate".format
    problems = load({"model.py": CACHED_MEAN, "p.py": setting(4), "q.py": setting(1)})
    assert compare(*problems, **OPTIONS, workers=2).estimate == pytest.approx(3)


def test_noise_of_few_values_is_not_taken_for_another_model(tmp_path):
    def simulate(rng):
        # Runs alternate between here and a worker, so this looks steady for a few rounds.
        with (tmp_path / "calls").open("a") as calls:
            calls.write(".")
            return rng.random() + (calls.tell() % 2 == 0 and calls.tell() % 10 > 0)

    assert "outside-randomness" in codes(advise(simulate, **OPTIONS, workers=2))
