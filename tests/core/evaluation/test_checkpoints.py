"""A run that is stopped and continued is the run that was never stopped."""

import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.exact import BRIDGE_MEAN, LENGTHS, assert_near, bridge, quickest
from varred_core import Problem, UsageError, VarredError, advise, compare
from varred_core.evaluation.checkpoints.codec import decode, encode

ROWS_RUN = []
OPENING = 40  # the most evaluations that are made again, to see that the model is the same


class Counted:
    """The bridge, which counts its rows and can be made to fail after so many."""

    def __init__(self, lasts=np.inf):
        self.rows, self.lasts = 0, lasts

    def __call__(self, t):
        if self.rows + len(t) > self.lasts:
            raise KeyboardInterrupt
        self.rows += len(t)
        return quickest(t)


def answer(report):
    return report.targets, report.plan, report.evaluations, report.convergence


def stopped(path, after, **options):
    model = Counted(after)
    with pytest.raises(KeyboardInterrupt):
        advise(Problem(model, LENGTHS), checkpoint=path, **options)
    return model.rows


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from([{"n": 300}, {"n": 400_000}, {"rtol": 1e-4}, {"n": 5000, "use": "antithetic"}]),
    st.floats(0, 0.99),
)
def test_a_continued_run_is_bit_for_bit_the_same(tmp_path_factory, options, share):
    path, whole = (
        tmp_path_factory.mktemp("run") / "saved",
        advise(Problem(Counted(), LENGTHS), seed=1, **options),
    )
    stopped(path, share * whole.evaluations, seed=1, **options)
    assert answer(
        advise(Problem(Counted(), LENGTHS), seed=1, checkpoint=path, **options)
    ) == answer(whole)


@pytest.mark.parametrize("use", ["sobol", "plain"])
def test_stored_rows_are_not_run_again_and_the_seed_is_remembered(tmp_path, use):
    before, model = stopped(tmp_path / "saved", 600, n=1000, use=use, seed=77), Counted()
    report = advise(Problem(model, LENGTHS), n=1000, use=use, checkpoint=tmp_path / "saved")
    assert report.seed == 77
    assert before + model.rows <= report.evaluations + OPENING


@pytest.mark.slow
@pytest.mark.parametrize("first", [{"n": 20}, {"n": 200}, {"rtol": 0.01}, {"seconds": 0.05}])
def test_stored_evaluations_count_toward_a_tighter_tolerance(tmp_path, first):
    path, model = tmp_path / "saved", Counted()
    short = advise(Problem(Counted(), LENGTHS), seed=1, checkpoint=path, **first)
    long = advise(Problem(model, LENGTHS), rtol=2e-3, checkpoint=path)
    assert long.converged
    assert_near(long, BRIDGE_MEAN)
    assert long.evaluations >= max(short.evaluations, model.rows - OPENING)
    assert answer(advise(Problem(model, LENGTHS), **long.replay)) == answer(long)


def test_a_larger_budget_includes_the_stored_evaluations(tmp_path):
    path, model = tmp_path / "saved", Counted()
    before = stopped(path, 300, n=500, seed=1)
    report = advise(Problem(model, LENGTHS), n=1000, checkpoint=path)
    assert 900 < report.evaluations <= 1000
    assert before + model.rows <= report.evaluations + OPENING


@pytest.mark.slow
def test_a_comparison_is_continued(tmp_path):
    systems = bridge(), Problem(lambda t: 1.1 * quickest(t), LENGTHS)
    compare(*systems, n=400, seed=1, checkpoint=tmp_path / "saved")
    assert_near(compare(*systems, n=2000, checkpoint=tmp_path / "saved"), -BRIDGE_MEAN / 10)


@pytest.mark.slow
def test_a_killed_process_loses_little(tmp_path):
    """Each call takes 20 ms of the only time there is, so a slow disk puts off no save."""
    (tmp_path / "calls").touch()
    (tmp_path / "slow.py").write_text(
        "import itertools, os, time\n"
        "ticks = itertools.count()\n"
        "time.perf_counter = lambda: 0.02 * os.path.getsize('calls') + 1e-7 * next(ticks)\n"
        "def simulate(rng):\n"
        "    with open('calls', 'a') as calls:\n"
        "        calls.write('.')\n"
        "    if os.path.getsize('calls') == 100:\n"
        "        os.kill(os.getpid(), 9)\n"
        "    return rng.exponential() ** 0.5\n"
    )
    command = [sys.executable, "-m", "varred_core", "advise", "slow.py", "-n", "150", "--json"]
    command += ["--seed", "1", "--checkpoint", "saved"]
    assert subprocess.run(command, cwd=tmp_path).returncode == -9
    report = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert (tmp_path / "calls").stat().st_size <= report["evaluations"] + 50  # a second's work
    assert (
        report["targets"]
        == advise(lambda rng: rng.exponential() ** 0.5, n=150, seed=report["seed"]).targets
    )


def test_the_file_stays_small_for_a_cheap_model(tmp_path):
    advise(bridge(), n=10**7, use="plain", seed=1, checkpoint=tmp_path / "saved")
    assert (tmp_path / "saved").stat().st_size < 2e6


def in_the_tail(t):
    return quickest(t) + (t[:, 0] > 0.9999)


def scaled(factor):
    text = str(factor)  # which only the first rows can show
    return Problem(lambda t: float(text) * quickest(t), LENGTHS)


def fined(settings):
    return Problem(lambda t: quickest(t) + settings["fines"][0] * (t[:, 0] > 0.9999), LENGTHS)


def capped(most):
    return Problem(lambda t: np.minimum(quickest(t), most), LENGTHS)


@pytest.mark.parametrize(
    ("before", "after", "options", "words"),
    [
        (bridge(), Problem(in_the_tail, LENGTHS), {}, "another model"),
        (scaled(1), scaled(1.001), {}, "another model"),
        (fined({"fines": [1]}), fined({"fines": [2]}), {}, r"settings\['fines'\]\[0\] differs"),
        (
            Problem(lambda t: quickest(t) + (t[:, 0] > 0.9999) * max((1, 5)), LENGTHS),
            Problem(lambda t: quickest(t) + (t[:, 0] > 0.9999) * max((1, 6)), LENGTHS),
            {},
            "a lambda .* differs",
        ),
        (capped(2.5), capped(2.4), {}, "another model"),
        (bridge(), Problem(quickest, {"t": stats.uniform(0, [1, 2, 3.1, 1, 2])}), {}, "inputs"),
        (bridge(above=1), bridge(above=1.1), {}, "another target"),
        (bridge(), bridge(), {"seed": 2}, "another seed"),
        (bridge(), bridge(), {"use": "plain"}, "plan"),
        (bridge(), bridge(), {"n": 50}, "larger n"),
    ],
)
def test_another_call_is_refused_and_the_file_left_alone(tmp_path, before, after, options, words):
    advise(before, n=100, seed=1, checkpoint=tmp_path / "saved")
    content = (tmp_path / "saved").read_bytes()
    with pytest.raises(UsageError, match=words):
        advise(after, **{"n": 100} | options, checkpoint=tmp_path / "saved")
    assert (tmp_path / "saved").read_bytes() == content


@pytest.mark.slow
def test_logs_caches_counters_and_the_callers_own_settings_may_change(tmp_path):
    log, cache, settings = [], {}, {"scale": 2, "calls": 0, "n": 100}

    def model(t):
        log.insert(0, t[0, 0])
        settings["calls"] += 1
        return cache.setdefault(len(t), settings["scale"]) * quickest(t)

    for settings["n"] in (100, 200, 300):
        report = advise(
            Problem(model, LENGTHS), n=settings["n"], seed=1, checkpoint=tmp_path / "saved"
        )
    assert_near(report, 2 * BRIDGE_MEAN)


@pytest.mark.slow
def test_a_second_run_is_refused_though_the_first_has_opened_the_file_again(tmp_path):
    path, refusals = tmp_path / "saved", []
    second = f"import varred_core; varred_core.advise(abs, checkpoint={str(path)!r})"

    def progress(done, expected):
        if done > 50 and not refusals:
            shutil.copy(path, tmp_path / "copy")
            refusals.append(subprocess.run([sys.executable, "-c", second], capture_output=True))

    advise(bridge(), n=100, seed=1, checkpoint=path, progress=progress)
    assert b"Another run is using" in refusals[0].stderr


def test_an_unfinished_run_cannot_be_given_a_smaller_budget(tmp_path):
    stopped(tmp_path / "saved", 300, n=1000, seed=1)
    with pytest.raises(UsageError, match="unfinished run with n=1000"):
        advise(Problem(Counted(), LENGTHS), n=500, checkpoint=tmp_path / "saved")


def test_what_is_not_a_checkpoint_is_refused_and_left_alone(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps([1]))
    with closing(sqlite3.connect(tmp_path / "database")) as database:
        database.execute("CREATE TABLE entries (name)")
    advise(bridge(), n=100, seed=1, checkpoint=tmp_path / "truncated")
    (tmp_path / "truncated").write_bytes((tmp_path / "truncated").read_bytes()[:5000])
    for path in list(tmp_path.iterdir()):
        content = path.read_bytes()
        with pytest.raises(UsageError, match="another file"):
            advise(bridge(), n=100, checkpoint=path)
        assert path.read_bytes() == content
    for path in (tmp_path, tmp_path / "missing" / "saved"):
        with pytest.raises(UsageError, match="Name a file"):
            advise(bridge(), n=100, checkpoint=path)


@pytest.mark.slow
def test_a_full_disk_stops_the_run_and_spoils_nothing(tmp_path, monkeypatch):
    connect = sqlite3.connect

    def with_little_room(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 6")
        return database

    with monkeypatch.context() as patched:
        patched.setattr(sqlite3, "connect", with_little_room)
        with pytest.raises(VarredError, match=r"full\. What it held is safe") as caught:
            advise(bridge(), n=2000, seed=1, checkpoint=tmp_path / "saved")
    assert_near(caught.value.report, BRIDGE_MEAN)
    assert answer(advise(bridge(), n=2000, checkpoint=tmp_path / "saved")) == answer(
        advise(bridge(), n=2000, seed=1)
    )


def released_model(t):
    """The saved checkpoints hold this source's fingerprint, so it must stay as it is."""
    ROWS_RUN.append(len(t))
    return t.sum(axis=1) ** 2


def test_a_released_checkpoint_is_continued(tmp_path):
    saved = Path(__file__).parent / "saved" / "format_1.varred"
    ROWS_RUN.clear()
    report = advise(
        Problem(released_model, LENGTHS), n=400, checkpoint=shutil.copy(saved, tmp_path)
    )
    assert sum(ROWS_RUN) <= report.evaluations - 180  # it was made with n=200
    assert_near(report, 4.5**2 + 19 / 12)


def test_arrays_keep_their_bits_and_their_layout():
    array = np.asfortranarray(np.random.default_rng(1).random((5, 3)))
    count, fields = decode(encode([np.int64(3), {"array": array, "fields": None}]))
    assert (count, fields["fields"]) == (3, None)
    assert fields["array"].flags.f_contiguous
    assert (fields["array"] == array).all()


def test_a_file_that_was_killed_as_it_was_made_is_a_new_checkpoint(tmp_path):
    with closing(sqlite3.connect(tmp_path / "saved", isolation_level=None)) as database:
        database.executescript("BEGIN EXCLUSIVE; COMMIT")
    assert (tmp_path / "saved").stat().st_size
    assert_near(advise(bridge(), n=100, seed=1, checkpoint=tmp_path / "saved"), BRIDGE_MEAN)
