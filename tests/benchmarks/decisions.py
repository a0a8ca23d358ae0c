"""Replications to choose the best scenario: `sweep`, beside Kim and Nelson (2001) on equal seeds.

    python -m tests.benchmarks.decisions [--seeds 20] [NAME ...]
    python -m tests.benchmarks.decisions --slippage [--seeds 200]

A pick is good if it is within the indifference of the best, by 4,000 replications of every
scenario on equal seeds. With --slippage, every rival is exactly the indifference behind the best.
"""

import argparse
import itertools
import random
import statistics
import time

import numpy as np

from tests.benchmarks.decisions_models import DECISIONS, HELD_BACK, Decision
from varred_core import sweep

ALPHA, FIRST_STAGE, FOR_THE_TRUTH = 0.05, 20, 4000


def row_of(decision, scenarios, seed):
    costs = []
    for at in scenarios:
        random.seed(seed)
        costs.append(decision.simulate(**decision.scenarios[at]))
    return np.array(costs)


def by_kim_and_nelson(decision, seed):
    """The pick, and the replications that it took."""
    count, delta = len(decision.scenarios), decision.indifference
    seeds = iter(range((seed + 1) << 24, (seed + 2) << 24))
    rows = np.array([row_of(decision, range(count), next(seeds)) for _ in range(FIRST_STAGE)])
    covariance = np.cov(rows.T)
    variances = np.add.outer(covariance.diagonal(), covariance.diagonal()) - 2 * covariance
    eta = ((2 * ALPHA / (count - 1)) ** (-2 / (FIRST_STAGE - 1)) - 1) / 2
    intercepts = eta * (FIRST_STAGE - 1) * variances / delta
    totals, runs, field = rows.sum(axis=0), np.full(count, FIRST_STAGE), list(range(count))
    while True:
        allowed = (intercepts - delta * runs.max() / 2).clip(0)
        field = [i for i in field if all(totals[i] - totals[j] <= allowed[i, j] for j in field)]
        if not allowed[np.ix_(field, field)].any():
            return field[0], runs.sum()
        totals[field] += row_of(decision, field, next(seeds))
        runs[field] += 1


def by_sweep(decision, seed):
    simulate, scenarios, indifference = decision
    study = sweep(simulate, scenarios, minimize="value", indifference=indifference, seed=seed)
    return [each["name"] for each in study.scenarios].index(study.best), study.evaluations


def race(names, seeds):
    print(
        "| decision | Kim and Nelson | `sweep` | fewer | good picks | seconds |\n|---"
        + "|---" * 5
        + "|"
    )
    gains = []
    for name in names:
        decision = DECISIONS[name]
        every = range(len(decision.scenarios))
        truth = np.mean([row_of(decision, every, seed) for seed in range(FOR_THE_TRUTH)], axis=0)
        theirs = np.mean([by_kim_and_nelson(decision, seed)[1] for seed in range(seeds)])
        started = time.process_time()
        picks, ours = np.transpose([by_sweep(decision, seed) for seed in range(seeds)])
        seconds = (time.process_time() - started) / seeds
        good = np.sum(truth[picks] <= truth.min() + decision.indifference)
        gains.append(theirs / ours.mean())
        print(
            f"| {name} | {theirs:,.0f} | {ours.mean():,.0f} | {gains[-1]:.1f}x "
            f"| {good} of {seeds} | {seconds:.1f} |",
            flush=True,
        )
    print(f"geometric mean {statistics.geometric_mean(gains):.2f}x, least {min(gains):.2f}x")


NOISES = {
    "normal": lambda is_best: random.gauss(0, 2),
    "exponential": lambda is_best: 2 * random.expovariate(1),
    "exponential, in the rivals alone": lambda is_best: (
        4 * (random.expovariate(1) - 1) * (not is_best)
    ),
}


def slipped(noise, count):
    """Each has noise of its own, which shared draws cannot cancel. The last is the best."""

    def simulate(own):
        is_best = own == count - 1
        return (not is_best) + [noise(is_best) for _ in range(count)][own]

    return Decision(simulate, [{"own": own} for own in range(count)], 1.0)


def slippage(seeds):
    for (name, noise), count in itertools.product(NOISES.items(), (2, 8)):
        hits = sum(by_sweep(slipped(noise, count), seed)[0] == count - 1 for seed in range(seeds))
        print(f"{count} scenarios, noise {name}: the best in {hits} of {seeds}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(HELD_BACK), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--slippage", action="store_true")
    arguments = parser.parse_args()
    slippage(arguments.seeds) if arguments.slippage else race(arguments.names, arguments.seeds)
