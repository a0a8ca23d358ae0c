"""The borehole from outside Python: python -m tests.benchmarks.runs STUDY [SEEDS]"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

from varred_core import Campaign, Problem, Program, advise

BOREHOLE = {
    "rw": stats.uniform(0.05, 0.1),
    "r": stats.uniform(100, 49900),
    "tu": stats.uniform(63070, 52530),
    "hu": stats.uniform(990, 120),
    "tl": stats.uniform(63.1, 52.9),
    "hl": stats.uniform(700, 120),
    "length": stats.uniform(1120, 560),
    "kw": stats.uniform(9855, 2190),
}
RUNS = 200
FIRST_SEED = 2000  # smaller ones were looked at while the interval was designed


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


FAILING = {
    "high corner": lambda rw, hu, **_: (rw > 0.136) & (hu > 1093),
    "idle corner": lambda r, tl, **_: (r > 43000) & (tl < 70.6),
    "low corner": lambda rw, hl, **_: (rw < 0.064) & (hl > 803),
    "small high corner": lambda rw, hl, **_: (rw > 0.14) & (hl < 712),
    "small low corner": lambda rw, length, **_: (rw < 0.06) & (length > 1624),
    "tiny high corner": lambda rw, hu, **_: (rw > 0.143) & (hu > 1101.5),
    "a third, scattered": lambda kw, **_: kw * 1e3 % 1 < 1 / 3,
}


def failing(fails):
    return lambda **inputs: np.where(fails(**inputs), np.nan, borehole(**inputs))


def truth_and_plain_width(model):
    points = stats.qmc.Sobol(len(BOREHOLE), rng=1).random(2**20)
    values = model(
        **{k: law.ppf(u) for (k, law), u in zip(BOREHOLE.items(), points.T, strict=True)}
    )
    sound = values[np.isfinite(values)]
    return sound.mean(), 1.96 * sound.std() / np.sqrt(RUNS * len(sound) / len(values))


def summary(reports, truth):
    """How many intervals hold the truth, and their median half-width."""
    ends = np.array([report.interval for report in reports])
    return ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum(), np.median(np.diff(ends)) / 2


def failures(seeds):
    for name, fails in FAILING.items():
        truth, plain = truth_and_plain_width(model := failing(fails))
        problem = Problem(model, BOREHOLE, on_failure="omit")
        covered, width = summary([advise(problem, n=RUNS, seed=seed) for seed in seeds], truth)
        print(
            f"{name}: {covered} of {len(seeds)} covered, {width / plain:.2f} of plain", flush=True
        )


def campaigns(seeds):
    def by_campaign(seed):
        campaign = Campaign(Problem(None, BOREHOLE), n=RUNS, rounds=3, seed=seed)
        while runs := campaign.ask():
            flows = (borehole(**{name: run[name] for name in BOREHOLE}) for run in runs)
            campaign.tell({"run": run["run"], "y": y} for run, y in zip(runs, flows, strict=True))
        return campaign.report()

    def by_advise(seed):
        return advise(Problem(borehole, BOREHOLE), n=RUNS, seed=seed)

    truth = truth_and_plain_width(borehole)[0]
    for way in by_campaign, by_advise:
        covered, width = summary(list(map(way, seeds)), truth)
        print(f"{way.__name__}: {covered} of {len(seeds)} covered, half-width {width:.3g}")


def programs(seeds):
    values = [word for name in BOREHOLE for word in ("-v", f"_{name}={{{name}}}")]
    flow = """BEGIN { l = log(_r / _rw); printf "%.17g", 2 * atan2(0, -1) * _tu * (_hu - _hl) \
        / (l * (1 + 2 * _length * _tu / (l * _rw ^ 2 * _kw) + _tu / _tl)) }"""
    program = Program(["awk", *values, flow], timeout=60)
    for seed in seeds:
        outside, inside = (
            advise(Problem(f, BOREHOLE), n=RUNS, seed=seed) for f in (program, borehole)
        )
        print(repr(outside), repr(inside))
    started = time.perf_counter()
    for _ in range(1000):
        subprocess.run(["echo", "1"], stdout=subprocess.DEVNULL, check=True)
    bare = (time.perf_counter() - started) / 1000
    echo = Program(
        ["echo", *values, "{seed}"], timeout=60, read=lambda folder: folder.stat().st_ino
    )
    report = advise(Problem(echo, BOREHOLE), n=1000, seed=1, use="sobol")
    print(f"{1e3 * report.seconds / report.evaluations:.2f} ms a run; bare {1e3 * bare:.2f}")


def tables(seeds):
    for n in 10**6, 10**7:
        with tempfile.TemporaryDirectory() as folder:
            problem = Problem(lambda u: np.exp(u), {"u": stats.uniform()})
            advise(problem, n=n, seed=1, use="sobol", rows=Path(folder, "runs.csv"))
        print(f"{n:,} runs: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")


if __name__ == "__main__":
    study = {each.__name__: each for each in (failures, campaigns, programs, tables)}[sys.argv[1]]
    study(range(FIRST_SEED, FIRST_SEED + int(sys.argv[2] if sys.argv[2:] else 200)))
