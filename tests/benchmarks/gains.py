"""The gains that reports claim, beside those that the errors and the times over many seeds show.

python -m tests.benchmarks.gains [--seeds 300]
"""

import argparse
import statistics

import numpy as np

from tests.benchmarks.problems import ENTRIES
from varred_core import advise

ROWS = 600_000
PLANS = [
    ("bridge", "antithetic"),
    ("bridge", "control-variates"),
    ("bridge", "stratification"),
    ("bridge", "latin-hypercube"),
    ("bridge", "sobol"),
    ("first passage", "rotation,sobol"),
    ("first passage", "cross-entropy"),
]


def measure(entry, use, seeds):
    """The reports; the variance for one evaluation of the main run; the variance for one second."""
    reports = [advise(entry.problem, use=use, n=ROWS, seed=seed) for seed in range(seeds)]
    error = np.mean([(each.estimate - entry.truth) ** 2 for each in reports])
    evaluations = np.mean([each.convergence["evaluations"][-1] for each in reports])
    return reports, error * evaluations, error * statistics.median(each.seconds for each in reports)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=300)
    seeds = parser.parse_args().seeds
    plain = {name: measure(ENTRIES[name], "plain", seeds)[1:] for name in dict(PLANS)}
    print("| problem | plan | `variance_ratio` | seen | `efficiency` | seen |\n" + "|---" * 6 + "|")
    for name, use in PLANS:
        reports, *variances = measure(ENTRIES[name], use, seeds)
        claimed = [
            statistics.median(getattr(each, key) for each in reports)
            for key in ("variance_ratio", "efficiency")
        ]
        seen = np.divide(plain[name], variances)
        shown = " | ".join(
            f"{each:.3g}" for pair in zip(claimed, seen, strict=True) for each in pair
        )
        print(f"| {name} | {use.replace(',', ' + ')} | {shown} |", flush=True)


if __name__ == "__main__":
    main()
