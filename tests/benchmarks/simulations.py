"""What varred gains on unchanged simulations, beside a plain loop of as many replications.

python -m tests.benchmarks.simulations [-n 1000] [--seeds 3] [--tuning | --packages] [MODEL ...]
python -m tests.benchmarks.simulations --coverage -n 100 --seeds 400 [MODEL ...]

The gain is the loop's squared half-width over varred's median one. Times are processor seconds;
the loop takes turns with varred's blocks, so that a machine's changes of pace slow both alike.
Coverage is judged against a loop of 1,000 times as many replications. At a gain of 10, that loop's
own error is a tenth of varred's, and makes the coverage read about 0.1 points low.
"""

import argparse
import importlib
import inspect
import random
import statistics
import time
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.benchmarks.simulations_models import HELD_BACK, TUNED
from varred_core import advise
from varred_core.capture.stacks import on_a_short_stack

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


def plain_loop(simulate, seeds):
    takes_seed = bool(inspect.signature(simulate).parameters)
    return np.array([simulate(seed) if takes_seed else simulate() for seed in seeds])


class PacedLoop:
    """As varred's `progress`, it runs as many plain replications as varred has."""

    def __init__(self, simulate):
        self.simulate, self.rows, self.seconds = simulate, 0, 0.0

    def __call__(self, spent, expected):
        started = time.process_time()
        # Under varred's frames, salabim would be slower than in a user's own loop.
        on_a_short_stack(lambda: plain_loop(self.simulate, range(self.rows, spent)))
        self.rows, self.seconds = spent, self.seconds + time.process_time() - started


def timed(simulate, n, seed):
    """The report, the loop's seconds for n replications, and varred's."""
    loop, started = PacedLoop(simulate), time.process_time()
    report = advise(simulate, n=n, seed=seed, progress=loop)
    return report, loop.seconds * n / loop.rows, time.process_time() - started - loop.seconds


def measure(simulate, n, seeds, loop_rows):
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    results = plain_loop(simulate, range(loop_rows))
    runs = [timed(simulate, n, seed) for seed in range(seeds)]
    reports, loop_seconds, seconds = zip(*runs, strict=True)
    low, high = np.array([report.interval for report in reports]).T
    loop_width = 2 * stats.t.ppf(0.975, n - 1) * results.std() / np.sqrt(n)
    return Row(
        gain=(loop_width / np.median(high - low)) ** 2,
        loop_seconds=statistics.mean(loop_seconds),
        seconds=statistics.mean(seconds),
        coverage=np.mean((low <= results.mean()) & (results.mean() <= high)),
        plan=statistics.mode(" + ".join(report.plan) for report in reports),
    )


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def chosen_models(args):
    usual = TUNED if args.tuning else HELD_BACK
    if args.packages:
        usual = importlib.import_module("tests.benchmarks.simulations_packages").MODELS
    models = {model.__name__: model for model in [*TUNED, *HELD_BACK, *usual]}
    return [models[name] for name in args.names] or usual


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL")
    parser.add_argument("-n", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning", action="store_true", help="the models that were tuned on")
    parser.add_argument("--packages", action="store_true", help="needs the `packages` extra")
    parser.add_argument("--coverage", action="store_true", help="show coverage in place of time")
    args = parser.parse_args()
    print_row("model", "gain", "coverage" if args.coverage else "time (the loop's)", "plan")
    print("|---" * 4 + "|")
    rows = []
    for simulate in chosen_models(args):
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
