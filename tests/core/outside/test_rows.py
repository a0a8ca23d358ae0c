"""The table of runs, and a debugger at a run that raised."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from tests.exact import NORMAL, UNIFORM, bridge, quickest
from varred_core import Auxiliary, Problem, UsageError, advise, compare
from varred_core.cli.commands import app


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def read(path):
    return pd.read_csv(path)


def test_each_line_is_a_run_and_their_weighted_mean_is_the_estimate(path):
    report = advise(bridge(), n=40_000, seed=1, use="sobol", rows=path)
    table = read(path)
    assert list(table) == ["run", "weight", "status", *(f"t[{at}]" for at in range(5)), "value"]
    assert np.allclose(quickest(table.filter(like="t[").to_numpy()), table["value"])
    assert table["weight"] @ table["value"] == pytest.approx(report.estimate, rel=1e-12)
    assert table["run"].tolist() == list(range(1, len(table) + 1))


def test_weights_undo_strata(path):
    problem = Problem(lambda u: u**8, UNIFORM, auxiliary=Auxiliary("u"))
    report = advise(problem, n=5000, seed=1, use="stratification", rows=path)
    table = read(path)
    assert table["weight"].nunique() > 1
    assert table["weight"] @ table["value"] == pytest.approx(report.estimate, rel=1e-9)


def test_weights_undo_a_tilt(path):
    advise(Problem(lambda z: z, NORMAL, above=2), n=20_000, seed=1, use="cross-entropy", rows=path)
    table = read(path)
    assert (table["value"] > 2).mean() > 0.2
    assert table["weight"] @ (table["value"] > 2) == pytest.approx(stats.norm.sf(2), rel=0.3)


def test_a_seed_repeats_its_run_and_an_omitted_run_has_no_weight(path):
    def model(u, seed):
        return np.nan if u > 0.8 else float(u + seed % 7)

    report = advise(Problem(model, UNIFORM, on_failure="omit"), n=200, seed=1, rows=path)
    ok, failed = (read(path).query(f"status == '{status}'") for status in ("ok", "failed"))
    assert ok["value"].tolist() == pytest.approx(list(map(model, ok["u"], ok["seed"])))
    assert ok["weight"].sum() == pytest.approx(1)
    assert len(failed) == report.failures["count"]
    assert failed["value"].isna().all()


def test_a_comparison_has_a_line_for_each_system(path):
    systems = (Problem(f, UNIFORM) for f in (lambda u: u, lambda u: u * u))
    compare(*systems, n=400, seed=1, use="sobol", rows=path)
    table = read(path).pivot(index="run", columns="system")
    assert np.allclose(table["value"]["first"] ** 2, table["value"]["second"])
    assert table["weight"].sum().tolist() == pytest.approx([1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 40_000])
def test_a_continued_run_writes_the_same_table(path, n):
    options = {"n": n, "seed": 1, "use": "sobol", "checkpoint": path.with_suffix(".varred")}
    advise(bridge(), rows=path, **options)
    first = path.read_text()
    advise(bridge(), rows=path, **options)
    assert path.read_text() == first


def test_names_stay_text_and_apart(path):
    advise(Problem(lambda weight: {"=1+1": weight}, {"weight": stats.norm()}), n=5, rows=path)
    assert list(read(path)) == ["run", "weight", "status", "weight (input)", "'=1+1"]


def test_a_file_that_cannot_be_written_is_refused_before_any_run(tmp_path):
    with pytest.raises(UsageError, match="cannot write"):
        advise(lambda rng: 1 / 0, rows=tmp_path / "absent" / "runs.csv")


def test_debug_stops_in_the_call_that_raised(tmp_path):
    (file := tmp_path / "model.py").write_text(
        "def simulate(rng):\n    drawn = rng.random()\n    assert drawn < 0.9\n    return drawn\n"
    )
    words = ["advise", str(file), "--seed", "1", "-n", "500", "--debug"]
    result = CliRunner().invoke(app, words, input="p f'drawn: {drawn}'\nquit\n")
    assert (result.exit_code, "drawn: 0.9" in result.stdout) == (1, True)
