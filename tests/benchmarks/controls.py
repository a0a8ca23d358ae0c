"""What the learnt controls gain beside Sobol' points alone, on problems that came after them.

python -m tests.benchmarks.controls [-n 1000] [--seeds 20] [PROBLEM ...]

The gains are ratios of squared median half-widths, and of mean squared errors.
"""

import argparse

import numpy as np

from tests.benchmarks.budget import print_row
from tests.benchmarks.controls_problems import DECLARED, SIMULATIONS
from varred_core import advise

PROBLEMS = SIMULATIONS | DECLARED
CONTROLS = "martingale", "surrogate"


def measure(name, plan, n, seeds):
    """The squared half-width, the squared error, and the coverage."""
    problem, truth = PROBLEMS[name]
    reports = [advise(problem, n=n, use=plan, seed=seed) for seed in range(seeds)]
    value, low, high = np.array([(report.estimate, *report.interval) for report in reports]).T
    covered = (low <= truth) & (truth <= high)
    return np.median((high - low) / 2) ** 2, np.mean((value - truth) ** 2), covered.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", default=list(PROBLEMS))
    parser.add_argument("-n", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    print_row("gain in width, in error, coverage", CONTROLS)
    print("|---" * (1 + len(CONTROLS)) + "|")
    for name in args.names:
        width, error, _ = measure(name, "sobol", args.n, args.seeds)
        found = [measure(name, f"sobol,{control}", args.n, args.seeds) for control in CONTROLS]
        print_row(name, (f"{width / w:.3g}x, {error / e:.3g}x, {c:.0%}" for w, e, c in found))


if __name__ == "__main__":
    main()
