"""Coverage and width when runs fail: python -m tests.benchmarks.runs [SEEDS] [CASE ...]"""

import sys

import numpy as np
from scipy import stats

from varred_core import Problem, advise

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


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


FAILING = {
    "high corner": lambda rw, hu, **_: (rw > 0.136) & (hu > 1093),
    "idle corner": lambda r, tl, **_: (r > 43000) & (tl < 70.6),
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


def main(seeds, cases):
    for name in cases or FAILING:
        model = failing(FAILING[name])
        truth, plain = truth_and_plain_width(model)
        problem = Problem(model, BOREHOLE, on_failure="omit")
        ends = np.array([advise(problem, n=RUNS, seed=seed).interval for seed in range(seeds)])
        covered = ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).sum()
        width = np.median(np.diff(ends)) / 2 / plain
        print(f"{name}: {covered} of {seeds} covered, {width:.2f} of a plain loop's width")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:])
