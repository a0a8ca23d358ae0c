"""How often 95% intervals cover, how wide they are, and how often they warn.

    python -m tests.benchmarks.coverage [--seeds 1000] [--jobs 2] [--half tuning] [--use PLAN]
                                        [--sizes n=200 loose] [PROBLEM ...]

Every run counts, whether it warned or not.
"""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from tests.benchmarks.coverage_problems import HELD_OUT, TUNING
from varred_core import advise
from varred_core.conformance.calibration import Calibration

CASES = TUNING | HELD_OUT
HALVES = {"held-out": HELD_OUT, "tuning": TUNING, "both": CASES}
UNRELIABLE = {"heavy-tail", "weights-degenerate", "small-sample", "constant-output"}
PLAIN_ROWS = {"loose": 500, "tight": 30_000}
"""Each tolerance is the one that plain sampling would reach with this many rows."""
LOOSEST = 0.3
SIZES = ["n=200", "n=20000", *PLAIN_ROWS]
LEAST_COVERAGE = 0.93


@dataclass(frozen=True)
class Cell:
    calibration: Calibration
    warned: float

    @property
    def coverage(self):
        return self.calibration.covered / self.calibration.runs

    def __str__(self):
        mark = "**" * (self.coverage < LEAST_COVERAGE)
        warned = f", {self.warned:.0%} warn" if self.warned >= 0.005 else ""
        return f"{mark}{100 * self.coverage:.1f}{mark} ({self.calibration.width:.2f}{warned})"


@cache
def goal(name, size):
    if size not in PLAIN_ROWS:
        return {"n": int(size.removeprefix("n="))}
    case = CASES[name]
    plain = advise(case.problem, use="plain", n=20_000, seed=2**20)
    variation = plain.stderr * math.sqrt(plain.evaluations) / abs(case.truth)
    return {"rtol": min(1.96 * variation / math.sqrt(PLAIN_ROWS[size]), LOOSEST)}


def measure(name, size, seeds, use=None):
    case = CASES[name]
    reports = [advise(case.problem, use=use, seed=seed, **goal(name, size)) for seed in seeds]
    estimates = np.array([report.estimate for report in reports])
    intervals = np.array([report.interval for report in reports], float)
    warned = [any(note["code"] in UNRELIABLE for note in report.warnings) for report in reports]
    return Cell(Calibration.of(estimates, intervals, case.truth), np.mean(warned))


def measure_row(name, sizes, seeds, use):
    return [measure(name, size, seeds, use) for size in sizes]


def print_row(*entries):
    print("| " + " | ".join(map(str, entries)) + " |", flush=True)


def print_summary(cells):
    coverages = [cell.coverage for cell in cells]
    print()
    print_row("measure", "found")
    print_row("---", "---")
    print_row("least coverage of a cell", f"{min(coverages):.1%}")
    print_row("cells under 93%", f"{sum(c < LEAST_COVERAGE for c in coverages)} of {len(cells)}")
    print_row("mean coverage", f"{np.mean(coverages):.1%}")
    width = np.median([cell.calibration.width for cell in cells])
    print_row("half-width over the true error, median cell", f"{width:.2f}")
    warned = np.mean([cell.warned for cell in cells])
    print_row("runs that warn of an unreliable interval", f"{warned:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help="by default, all of one half")
    parser.add_argument("--half", choices=HALVES, default="held-out")
    parser.add_argument("--sizes", nargs="+", default=SIZES, help="n=ROWS, loose or tight")
    parser.add_argument("--use", help="one plan, in place of the advisor's choice")
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    names = args.problems or list(HALVES[args.half])
    print("Coverage in percent, and the median half-width over the root-mean-square error.\n")
    print_row("problem", "kind", "inputs", *args.sizes)
    print_row(*["---"] * (3 + len(args.sizes)))
    cells = []
    measured = partial(measure_row, sizes=args.sizes, seeds=range(args.seeds), use=args.use)
    with ProcessPoolExecutor(args.jobs) as pool:
        for name, row in zip(names, pool.map(measured, names), strict=True):
            print_row(name, CASES[name].kind, CASES[name].dimension or "varies", *row)
            cells += row
    print_summary(cells)


if __name__ == "__main__":
    main()
