"""Rare events from a fixed number of evaluations: error, half-width, coverage and warnings.

python -m tests.benchmarks.failures [GROUP | PROBLEM ...] [-n 2000] [--seeds 20]

The groups are literature, tuning, held-back, unforeseen, paths, held-back-paths and
unforeseen-paths. The error is the root mean square, and the half-width the median, both relative to
the true chance. Every run counts.
"""

import argparse
import time
import zlib

import numpy as np

from tests.benchmarks.failures_problems import HELD_BACK, HELD_BACK_PATHS, LITERATURE, PATHS, TUNING
from tests.benchmarks.failures_unforeseen import UNFORESEEN, UNFORESEEN_PATHS
from varred_core import advise

GROUPS = {
    "literature": LITERATURE,
    "tuning": TUNING,
    "held-back": HELD_BACK,
    "paths": PATHS,
    "held-back-paths": HELD_BACK_PATHS,
    "unforeseen": UNFORESEEN,
    "unforeseen-paths": UNFORESEEN_PATHS,
}
PROBLEMS = {name: failure for group in GROUPS.values() for name, failure in group.items()}
HEADS = "problem", "chance", "error", "half-width", "covered", "warned", "seconds", "usual plan"


def measure(name, n, seeds):
    # Each problem has seeds of its own, or one unlucky scramble would miss on all of them.
    failure, first = PROBLEMS[name], zlib.crc32(name.encode())
    started = time.process_time()
    reports = [advise(failure.problem, n=n, seed=first + seed) for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    ratios = np.array([(report.estimate, *report.interval) for report in reports]) / failure.chance
    estimates, low, high = ratios.T
    plans = [" + ".join(report.plan) or "plain" for report in reports]
    return [
        f"{failure.chance:.2g}",
        f"{np.sqrt(np.mean((estimates - 1) ** 2)):.2%}",
        f"{np.median(high - low) / 2:.2%}",
        f"{np.sum((low <= 1) & (high >= 1))}/{seeds}",
        f"{sum(bool(report.warnings) for report in reports)}/{seeds}",
        f"{seconds:.1f}",
        max(plans, key=plans.count),
    ]


def print_row(cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["literature"], metavar="GROUP | PROBLEM")
    parser.add_argument("-n", type=int, default=2000)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    print_row(HEADS)
    print("|---" * len(HEADS) + "|")
    for given in args.names:
        for name in GROUPS.get(given, [given]):
            print_row([name, *measure(name, args.n, args.seeds)])


if __name__ == "__main__":
    main()
