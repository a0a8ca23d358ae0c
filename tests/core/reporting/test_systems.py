"""A comparison names its systems, and gives each one's figures. Laws go by the user's names."""

import pytest
from scipy import stats

from varred_core import Problem, Quantile, advise, compare


def old(rng, n, shift=1.0):
    return {"cost": shift + rng.normal(size=n), "wait": rng.random(n)}


def new(rng, n):
    return {"wait": 3 * rng.random(n), "cost": 2 * rng.normal(size=n)}


def is_near(figure, truth):
    return abs(figure["estimate"] - truth) < 4 * figure["stderr"] < 0.5


@pytest.mark.slow
def test_each_system_has_its_name_and_all_its_targets():
    report = compare(Problem(old, parameters={"shift": 2}), new, n=4000, seed=1)
    first, second = report.systems
    assert (first["name"], second["name"]) == ("old(shift=2)", "new")
    for system, cost, wait in (first, 2, 0.5), (second, 0, 1.5):
        assert is_near(system["targets"]["cost"], cost)
        assert is_near(system["targets"]["wait"], wait)
    assert "The first system is greater: old(shift=2)." in str(report)
    assert "each by itself" in report.to_html()


def test_each_system_has_its_own_quantile():
    problems = [Problem(model, target=Quantile("cost", 0.9)) for model in (old, new)]
    first, second = compare(*problems, n=4000, seed=1).systems
    z = stats.norm.ppf(0.9)
    assert is_near(first["targets"]["quantile(cost, 0.9)"], 1 + z)
    assert is_near(second["targets"]["quantile(cost, 0.9)"], 2 * z)


def test_a_law_goes_by_the_users_name_for_it():
    def job(rng):
        return rng.lognormal(0, 0.3) + 1

    report = advise(job, n=200, seed=1)
    assert (report.sources[0]["law"], report.sources[0]["called"]) == ("norm", "lognormal")
    assert "lognormal" in str(report)
