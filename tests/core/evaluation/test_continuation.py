"""Another build goes on from a checkpoint: the stored work counts, and the answer is right."""

import math
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.core.evaluation.saved_models import CALLS, CUBE, METER, SMOOTH, call, smooth
from tests.exact import assert_calibrated, assert_near, codes
from varred_core import Problem, UsageError, VarredError, advise
from varred_core.continuation import format_1
from varred_core.continuation.pooling import pooled
from varred_core.evaluation.checkpoints import journal
from varred_core.evaluation.checkpoints.codec import decode, encode
from varred_core.evaluation.goal import Goal
from varred_core.probing import locating

SAVED = Path(__file__).parent / "saved"
LEFT_OUT = "strata", "quantiles"  # the last kept too few rows to confirm its thresholds
CHECKS = 20  # the most evaluations that show a model of means to be the same
CHECKS_OF_ROWS = 120  # for a quick model: its first pilot, and up to 64 stored rows


def copy_of(name, folder):
    return shutil.copy(SAVED / f"{name}.varred", folder)


def upgrade(monkeypatch, rows=1024):
    monkeypatch.setattr(locating, "_MOST_ROWS", {True: rows, False: 256})


def kill(name, after, **options):
    with pytest.raises(KeyboardInterrupt):
        call(name, after, **options)
    return METER.rows


def width(report):
    return report.interval[1] - report.interval[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("version", "name"),
    [*((1, name) for name in CALLS if name not in LEFT_OUT), (2, "mean_killed")],
)
def test_a_released_file_counts_and_gives_the_right_answer(tmp_path, version, name):
    _, options, killed_at, truth = CALLS[name]
    path, n = copy_of(f"format_{version}_{name}", tmp_path), options["n"]
    report = call(name, checkpoint=path)
    checks = CHECKS_OF_ROWS if name.startswith(("quantile", "ratio", "labelled")) else CHECKS
    stored = report.evaluations - METER.rows + checks
    assert_near(report, truth)
    assert "work-left-out" not in codes(report)
    assert 0.9 * n < report.evaluations <= n
    assert stored >= (report.evaluations if math.isinf(killed_at) else killed_at / 2)
    assert call(name, checkpoint=path).targets == report.targets


@pytest.mark.parametrize("name", LEFT_OUT)
def test_work_that_cannot_be_verified_is_left_out_and_not_charged(tmp_path, name):
    report = call(name, checkpoint=copy_of(f"format_1_{name}", tmp_path))
    assert_near(report, CALLS[name][3])
    assert "work-left-out" in codes(report)
    assert report.evaluations <= METER.rows


def test_thresholds_that_the_stored_rows_deny_are_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(format_1, "_LOCATING_SHARE", 1 / 15)
    report = call("quantile", checkpoint=copy_of("format_1_quantile", tmp_path))
    assert "work-left-out" in codes(report)


def test_a_changed_model_is_refused_by_a_released_file(tmp_path):
    path = copy_of("format_1_mean", tmp_path)
    with closing(sqlite3.connect(path)) as database, database:
        (payload,) = database.execute("SELECT payload FROM entries WHERE name = 'call'").fetchone()
        stored = decode(payload)
        stored["first rows"][0][1] *= 1.001
        database.execute("REPLACE INTO entries VALUES ('call', ?)", [encode(stored)])
    content = Path(path).read_bytes()
    with pytest.raises(UsageError, match="another model"):
        call("mean", checkpoint=path)
    assert Path(path).read_bytes() == content


def test_a_released_file_is_left_alone_if_it_holds_more_than_n(tmp_path):
    path = copy_of("format_1_mean", tmp_path)
    with pytest.raises(UsageError, match="holds 295 evaluations"):
        call("mean", checkpoint=path, n=200)
    assert Path(path).read_bytes() == (SAVED / "format_1_mean.varred").read_bytes()


@pytest.mark.slow
def test_a_migration_that_fails_half_way_loses_nothing(tmp_path, monkeypatch):
    path, connect = copy_of("format_1_mean", tmp_path), sqlite3.connect
    expected = call("mean", checkpoint=shutil.copy(path, tmp_path / "twin"))

    def failing_at_the_last_step(*arguments, **options):
        database = connect(*arguments, **options)
        database.set_authorizer(lambda action, *_: int(action == sqlite3.SQLITE_INSERT))
        return database

    with monkeypatch.context() as patched:
        patched.setattr(sqlite3, "connect", failing_at_the_last_step)
        with pytest.raises(VarredError, match="What it held is safe"):
            call("mean", checkpoint=path)
    assert call("mean", checkpoint=path).targets == expected.targets


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [("quantile", 60_000), ("ratio", 600), ("mean", 600)])
def test_a_continuation_survives_being_killed_and_a_third_build(tmp_path, monkeypatch, name, n):
    options = {"n": n, "seed": 3, "checkpoint": tmp_path / "saved"}
    run = kill(name, n // 2, **options)
    upgrade(monkeypatch)
    run += kill(name, n // 3, **options)
    same_build = call(
        name, **options | {"checkpoint": shutil.copy(tmp_path / "saved", tmp_path / "twin")}
    )
    upgrade(monkeypatch, 512)
    report = call(name, **options)
    assert run + METER.rows <= 1.03 * n + 4 * CHECKS
    for each in (same_build, report):
        assert_near(each, CALLS[name][3])
        assert 0.85 * n < each.evaluations <= n


@pytest.mark.slow
def test_a_killed_continuation_is_bit_for_bit_the_same(tmp_path):
    path = copy_of("format_1_mean_killed", tmp_path)
    whole = call("mean", n=900, checkpoint=shutil.copy(path, tmp_path / "twin"))
    kill("mean", 400, n=900, checkpoint=path)
    assert call("mean", n=900, checkpoint=path).targets == whole.targets
    assert advise(*CALLS["mean"][0], **whole.replay).targets == whole.targets


def test_a_killed_runs_rows_get_their_control(tmp_path, monkeypatch):
    with pytest.raises(KeyboardInterrupt) as caught:
        call("mean", 500, n=800, seed=1, checkpoint=tmp_path / "saved")
    upgrade(monkeypatch)
    before = caught.value.report
    report = call("mean", n=before.evaluations, checkpoint=tmp_path / "saved")
    assert METER.rows <= CHECKS
    assert width(report) < width(before) / 5
    assert_near(report, SMOOTH)


def test_another_cost_goes_on_to_a_tighter_tolerance(tmp_path):
    options = {"use": "plain", "seed": 1, "checkpoint": tmp_path / "saved"}
    METER.reset()
    first = advise(Problem(smooth, CUBE), rtol=3e-3, **options)
    report = advise(Problem(smooth, CUBE, cost=1e-6), rtol=2e-3, **options)
    assert report.converged
    assert "stored earlier" in report.reason
    assert 0.99 * METER.rows <= report.evaluations < 1.15 * 1.5**2 * first.evaluations
    assert_near(report, SMOOTH)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quantile", "comparison_killed", "strata"])
def test_saving_at_every_block_changes_no_answer(tmp_path, monkeypatch, name):
    monkeypatch.setattr(journal, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(journal, "_SAVING_SHARE", math.inf)
    saved = call(name, seed=2, checkpoint=tmp_path / "saved")
    assert saved.targets == call(name, seed=2).targets


@pytest.fixture(scope="module")
def stage():
    METER.reset()
    template = advise(Problem(smooth, CUBE), n=100, use="plain", seed=1)

    def stage(estimate, low, high, evaluations=100, warnings=()):
        target = {"estimate": estimate, "stderr": (high - low) / 4, "interval": [low, high]}
        notes = [{"code": code, "message": ""} for code in warnings]
        return replace(template, targets={"y": target}, evaluations=evaluations, warnings=notes)

    return stage


BUDGET = Goal(None, None, 1000, None, 0.95)


@given(sizes=st.lists(st.integers(100, 10**6), min_size=1, max_size=4))
def test_stages_of_one_plan_pool_to_the_width_of_all_their_rows(stage, sizes):
    report = pooled([stage(0.3, 0.3 - n**-0.5, 0.3 + n**-0.5, n) for n in sizes], BUDGET)
    assert width(report) == pytest.approx(2 / math.sqrt(sum(sizes)))


def test_a_quantile_among_atoms_keeps_both_candidates(stage):
    report = pooled([stage(2.5, 2.5, 3.25), stage(2.5, 2.5, 3.25)], BUDGET)
    assert report.interval == [2.5, 3.25]


def test_an_unreliable_stage_keeps_the_whole_from_converging(stage):
    stages = [stage(1.0, 0.9, 1.1, warnings=["heavy-tail"]), stage(1.0, 0.9, 1.1)]
    report = pooled(stages, replace(BUDGET, atol=1.0))
    assert (report.converged, "heavy-tail" in codes(report)) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "goal"), [("quantile", {"n": 600}), ("sums_killed", {"n": None, "rtol": 0.02})]
)
def test_pooled_intervals_are_calibrated(tmp_path, monkeypatch, name, goal):
    reports = []
    for seed in range(100):
        options = goal | {"seed": seed, "checkpoint": tmp_path / str(seed)}
        upgrade(monkeypatch, 2048)
        with suppress(KeyboardInterrupt):
            call(name, 350 if goal["n"] else 25_000, **options)
        upgrade(monkeypatch)
        reports.append(call(name, **options))
    estimates = np.array([report.estimate for report in reports])
    assert_calibrated(estimates, [report.interval for report in reports], CALLS[name][3])
