"""What few evaluations buy, beside SciPy's Sobol' points in 8 replicates with a t interval.

python -m tests.benchmarks.budget [-n 64 256 2048] [--seeds 100] [--tuning] [PROBLEM ...]

The gain is the ratio of the squared median half-widths, at equal evaluations.
"""

import argparse
import statistics
import time
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.stats import qmc

from tests.benchmarks.budget_problems import HELD_BACK, TUNING
from varred_core import advise

REPLICATES = 8
PEER_RUNS = 40


@dataclass(frozen=True)
class Cell:
    gain: float
    coverage: float
    seconds: float
    """Of processor time. The models take next to none."""

    def __str__(self):
        return f"{self.gain:.3g}x, {self.coverage:.0%}"


def peer_half_width(problem, n):
    shapes = {name: np.shape(law.mean()) for name, law in problem.inputs.items()}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    rng = np.random.default_rng(n)
    nets = [qmc.Sobol(ends[-1], rng=rng) for _ in range(PEER_RUNS * REPLICATES)]
    uniforms = np.vstack([net.random(n // REPLICATES) for net in nets]) + 2.0**-31
    inputs = {
        name: problem.inputs[name].ppf(block.reshape(-1, *shapes[name]))
        for name, block in zip(shapes, np.hsplit(uniforms, ends[:-1]), strict=True)
    }
    means = problem.model(**inputs).reshape(PEER_RUNS, REPLICATES, -1).mean(axis=2)
    return stats.t.ppf(0.975, REPLICATES - 1) * np.median(stats.sem(means, axis=1))


def measure(problem, truth, n, seeds):
    started = time.process_time()
    low, high = np.array([advise(problem, n=n, seed=seed).interval for seed in range(seeds)]).T
    seconds = (time.process_time() - started) / seeds
    gain = (peer_half_width(problem, n) / np.median((high - low) / 2)) ** 2
    return Cell(gain, np.mean((low <= truth) & (truth <= high)), seconds)


def print_row(label, entries):
    print("|", " | ".join([label, *map(str, entries)]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM")
    parser.add_argument("-n", type=int, nargs="+", default=[64, 256, 2048])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--tuning", action="store_true", help="the problems that were tuned on")
    args = parser.parse_args()
    print_row("gain, coverage", (f"`n={n}`" for n in args.n))
    print("|---" * (1 + len(args.n)) + "|")
    rows = []
    for name in args.names or (TUNING if args.tuning else HELD_BACK):
        rows.append([measure(*(TUNING | HELD_BACK)[name], n, args.seeds) for n in args.n])
        print_row(name, rows[-1])
    overall = [
        Cell(
            statistics.geometric_mean(cell.gain for cell in column),
            statistics.mean(cell.coverage for cell in column),
            max(cell.seconds for cell in column),
        )
        for column in zip(*rows, strict=True)
    ]
    print_row("geometric mean gain, mean coverage", overall)
    print_row("own time, at most", (f"{cell.seconds:.2f} s" for cell in overall))


if __name__ == "__main__":
    main()
