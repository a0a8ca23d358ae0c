"""What varred gains on unchanged simulations, beside a plain loop of as many replications.

python -m tests.benchmarks.simulations [-n 1000] [--seeds 3] [--tuning] [MODEL ...]
python -m tests.benchmarks.simulations --coverage -n 100 --seeds 400 [MODEL ...]

The gain is the loop's squared half-width over varred's median one. Times are processor seconds.
Coverage is judged against a loop of 1,000 times as many replications. At a gain of 10, that loop's
own error is a tenth of varred's, and makes the coverage read about 0.1 points low.
"""

import argparse
import inspect
import random
import statistics
import time
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.benchmarks.simulations_models import HELD_BACK, TUNED
from varred_core import advise

LOOP_ROWS = 3000
"""Enough to know a model's variance to within about 5%."""
REFERENCE_FACTOR = 1000


@dataclass(frozen=True)
class Row:
    gain: float
    loop_seconds: float
    seconds: float
    coverage: float
    plan: str


def plain_loop(simulate, rows):
    """The results, and the seconds that each took."""
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    takes_seed = bool(inspect.signature(simulate).parameters)
    started = time.process_time()
    results = [simulate(seed) if takes_seed else simulate() for seed in range(rows)]
    return np.array(results), (time.process_time() - started) / rows


def measure(simulate, n, seeds, loop_rows):
    results, seconds_per_row = plain_loop(simulate, loop_rows)
    started = time.process_time()
    reports = [advise(simulate, n=n, seed=seed) for seed in range(seeds)]
    seconds = (time.process_time() - started) / seeds
    low, high = np.array([report.interval for report in reports]).T
    loop_width = 2 * stats.t.ppf(0.975, n - 1) * results.std() / np.sqrt(n)
    return Row(
        gain=(loop_width / np.median(high - low)) ** 2,
        loop_seconds=n * seconds_per_row,
        seconds=seconds,
        coverage=np.mean((low <= results.mean()) & (results.mean() <= high)),
        plan=statistics.mode(" + ".join(report.plan) for report in reports),
    )


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    models = {model.__name__: model for model in TUNED + HELD_BACK}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL", help=", ".join(models))
    parser.add_argument("-n", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning", action="store_true", help="the models that were tuned on")
    parser.add_argument("--coverage", action="store_true", help="show coverage in place of time")
    args = parser.parse_args()
    chosen = [models[name] for name in args.names] or (TUNED if args.tuning else HELD_BACK)
    print_row("model", "gain", "coverage" if args.coverage else "time (the loop's)", "plan")
    print("|---" * 4 + "|")
    rows = []
    for simulate in chosen:
        plain_rows = REFERENCE_FACTOR * args.n if args.coverage else LOOP_ROWS
        rows.append(row := measure(simulate, args.n, args.seeds, plain_rows))
        times = f"{row.seconds:.1f} s ({row.loop_seconds:.1f} s)"
        third = f"{row.coverage:.1%}" if args.coverage else times
        print_row(simulate.__name__, f"{row.gain:.3g}x", third, row.plan)
    gain = statistics.geometric_mean(row.gain for row in rows)
    coverage = f"{statistics.mean(row.coverage for row in rows):.1%}" if args.coverage else ""
    print_row("all", f"{gain:.3g}x", coverage, "")


if __name__ == "__main__":
    main()
