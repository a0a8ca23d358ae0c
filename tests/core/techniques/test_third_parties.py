"""Other people's techniques: passed in, installed, and broken."""

import json
import os
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.exact import BRIDGE_MEAN, EXAMPLES, assert_near, bridge, codes
from varred_core import (
    ChangeOfVariables,
    Design,
    PluginError,
    Points,
    Reformulation,
    Sampler,
    advise,
)

Kronecker = runpy.run_path(str(EXAMPLES / "plugin" / "varred_kronecker.py"))["Kronecker"]


def varred(site, *arguments):
    environment = os.environ | {"PYTHONPATH": str(site)}
    return json.loads(
        subprocess.check_output(
            [sys.executable, "-m", "varred_core", *arguments, "--json"], env=environment
        )
    )


@pytest.mark.slow
def test_the_example_plugin_builds_installs_and_runs(tmp_path):
    source, site = shutil.copytree(EXAMPLES / "plugin", tmp_path / "source"), tmp_path / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", site, source], check=True)
    origins = {each["name"]: each["origin"] for each in varred(site, "plugins")["techniques"]}
    assert origins["kronecker"] == "varred-kronecker 1.0"
    advice = ["advise", str(EXAMPLES / "bridge_control.py"), "-n", "50000", "--seed", "1"]
    assert any("kronecker" in each["plan"] for each in varred(site, *advice)["candidates"])
    combined = varred(
        site, *advice, "--use", "rotation,kronecker:size=64,control-variates", "--workers", "2"
    )
    assert abs(combined["estimate"] - BRIDGE_MEAN) < 4 * combined["stderr"]


@pytest.mark.slow
def test_broken_plugins_are_reported_and_left_out(tmp_path):
    sources = {
        "crashes": "raise RuntimeError('no licence')",
        "misspelt": "from varred_core import hookimpl\n@hookimpl\n"
        "def varred_technique():\n    return []",
        "impostor": "from varred_core import *\nclass S(Design):\n"
        "    name = 'sobol'\n    learn = None\n"
        "@hookimpl\ndef varred_techniques():\n    return [S()]",
    }
    metadata = tmp_path / "aaa-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: aaa\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(
        "[varred]\n" + "".join(f"{name} = {name}\n" for name in sources)
    )
    for name, source in sources.items():
        (tmp_path / f"{name}.py").write_text(source)
    reasons = " ".join(each["reason"] for each in varred(tmp_path, "plugins")["failed"])
    assert all(words in reasons for words in ("no licence", "unknown hook", "'sobol' is taken"))
    report = varred(tmp_path, "advise", str(EXAMPLES / "bridge.py"), "--use", "sobol")
    assert [each["code"] for each in report["warnings"]] == 3 * ["plugin-failed"]
    assert report["converged"]


@pytest.mark.slow
def test_a_technique_from_a_script_joins_the_race_or_runs_alone():
    raced = advise(bridge(), n=50_000, techniques=[Kronecker()], seed=1)
    assert any("kronecker" in each["plan"] for each in raced.candidates)
    alone = advise(bridge(), n=50_000, use=[Kronecker(size=64)], seed=1)
    assert alone.plan == ["kronecker"]
    assert_near(alone, BRIDGE_MEAN)


def design(points):
    class Given(Sampler):
        def points(self, start, units, rng):
            return Points(points(start, units, rng))

    class Faulty(Design):
        name = "faulty"

        def learn(self, pilot):
            return Given()

    return Faulty()


class Shrunk(Reformulation):
    """Pulls every point toward the centre: a tiny variance, around the wrong mean."""

    name = "faulty"

    def learn(self, pilot):
        class Pulled(ChangeOfVariables):
            def transform(self, points):
                return Points(0.5 + (points.uniforms - 0.5) / 10), None

        return Pulled(pilot.integrand)


FAULTY = {
    "raises": design(lambda start, units, rng: 1 / 0),
    "wrong shape": design(lambda start, units, rng: rng.random((units, 2))),
    "off the cube": design(lambda start, units, rng: rng.normal(size=(units, 5))),
    "constant": design(lambda start, units, rng: np.full((units, 5), 0.5)),
    "biased": design(lambda start, units, rng: rng.uniform(0.49, 0.51, (units, 5))),
    "biased reformulation": Shrunk(),
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"n": 50_000}, {"rtol": 1e-3}])
@pytest.mark.parametrize("technique", FAULTY.values(), ids=FAULTY)
def test_a_faulty_technique_never_wins(technique, limit):
    report = advise(bridge(), techniques=[technique], seed=1, **limit)
    assert "faulty" not in report.plan
    assert [each["message"].split()[0] for each in report.warnings] == ["faulty"]
    assert codes(report) == {"plugin-failed"}
    assert_near(report, BRIDGE_MEAN)


def test_a_broken_technique_that_was_asked_for_is_an_error():
    with pytest.raises(PluginError, match="ZeroDivisionError"):
        advise(bridge(), use=[FAULTY["raises"]], n=10_000, seed=1)
