"""Quantiles, shortfalls, ratios and spreads: coverage, and the gain over plain Monte Carlo.

    python -m tests.benchmarks.targets [--seeds 200] [--sizes n=200 rtol=0.01] [TARGET ...]

The gain is a plain run's squared half-width over the advisor's median one, at equal evaluations.
A run that says that it has no interval is left out, and counted.
"""

import argparse
import math

import numpy as np
from scipy import stats

from varred_core import Problem, Quantile, Ratio, Shortfall, Std, advise

STAGES = {"x": stats.expon(scale=np.ones(10))}
TOTAL, COUNT = stats.gamma(10), stats.poisson(30)
PLAIN_SEEDS = 9


def stages(x):
    return {"total": x.sum(axis=1), "longest": x.max(axis=1)}


def total_beyond(level):
    """E[total | total > its quantile], from the gamma law of one more stage."""
    return 10 * stats.gamma(11).sf(TOTAL.ppf(level)) / (1 - level)


def of_stages(target, truth):
    return Problem(stages, STAGES, target=target), truth


def of_a_count(target, truth):
    inputs = {"k": stats.poisson(np.full(6, 5))}
    return Problem(lambda k: k.sum(axis=1), inputs, target=target), truth


RANKS = np.arange(1, 11)
EXCESS = COUNT.pmf(np.arange(200)) @ np.maximum(np.arange(200) - COUNT.ppf(0.9), 0)
TARGETS = {
    "median": of_stages(Quantile("longest", 0.5), -math.log1p(-(0.5**0.1))),
    "0.9 quantile": of_stages(Quantile("total", 0.9), TOTAL.ppf(0.9)),
    "0.999 quantile": of_stages(Quantile("total", 0.999), TOTAL.ppf(0.999)),
    "0.9 shortfall": of_stages(Shortfall("total", 0.9), total_beyond(0.9)),
    "0.999 shortfall": of_stages(Shortfall("total", 0.999), total_beyond(0.999)),
    "0.9 shortfall of a count": of_a_count(Shortfall("value", 0.9), COUNT.ppf(0.9) + 10 * EXCESS),
    "ratio": of_stages(Ratio("longest", "total"), (1 / RANKS).sum() / 10),
    "std": of_stages(Std("longest"), math.sqrt((1 / RANKS**2).sum())),
}


def cell(problem, truth, size, seeds):
    key, value = size.split("=")
    goal = {key: int(value) if key == "n" else float(value)}
    reports = [advise(problem, seed=seed, **goal) for seed in range(seeds)]
    intervals = np.array([report.interval for report in reports if report.interval])
    if len(intervals) < seeds / 2:
        return "no interval"
    text = f"{np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])):.1%}"
    n = int(np.median([report.evaluations for report in reports]))
    plain = [advise(problem, use="plain", n=n, seed=seed).interval for seed in range(PLAIN_SEEDS)]
    if all(plain):
        gain = (np.median(np.diff(plain)) / np.median(np.diff(intervals))) ** 2
        text += f", {gain:.3g}x"
    return text + f" ({seeds - len(intervals)} with none)" * (len(intervals) < seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TARGETS), metavar="TARGET")
    parser.add_argument("--sizes", nargs="+", default=["n=200", "n=20000", "rtol=0.005"])
    parser.add_argument("--seeds", type=int, default=200)
    args = parser.parse_args()
    print("| coverage, gain |", " | ".join(f"`{size}`" for size in args.sizes), "|")
    print("|---" * (1 + len(args.sizes)) + "|")
    for name in args.names:
        cells = [cell(*TARGETS[name], size, args.seeds) for size in args.sizes]
        print("|", " | ".join([name, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
