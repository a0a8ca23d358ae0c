"""Cheaper versions, beside plain multilevel Monte Carlo and beside the full model alone.

python -m tests.benchmarks.versions [-n 100] [--seeds 20] [LADDER ...]

Gains are in squared median half-width. The multilevel sum is the best over any subset of the
versions, with its variances known for free. The two ladders with jumps shaped the intervals;
the others were held back.
"""

import argparse
import itertools
import statistics

import numpy as np
from scipy import stats
from scipy.stats import qmc

from tests.benchmarks.budget import print_row
from varred_core import Problem, advise

ALONE_SEEDS = 6


def increments(z, level):
    return z.reshape(len(z), level, -1).sum(axis=2).T / np.sqrt(z.shape[1])


def harvest(z, level=64):
    """A fished stock's mean size, by Euler steps."""
    stock, total = np.full(len(z), 0.5), 0.0
    for dz in increments(z, level):
        stock = (stock + stock * (2 * (1 - stock) - 0.6) / level + 0.5 * stock * dz).clip(0)
        total = total + stock / level
    return total


def knock_out(z, level=64):
    """A jump: the payoff is lost if the path falls too low."""
    path = 0.3 * increments(z, level).cumsum(axis=0)
    return np.maximum(np.exp(path[-1]) - 0.9, 0) * (path.min(axis=0) > -0.25)


def sag(z, level=128):
    """The tip of a beam whose stiffness varies along it, by the midpoint rule."""
    x = (np.arange(level) + 0.5) / level
    stiffness = np.exp(0.6 * (z / np.arange(1, 13)) @ np.cos(np.outer(np.arange(12), 2.5 * x)))
    return ((1 - x) ** 3 / stiffness).mean(axis=1)


def cooling(z, level=256):
    """The time that a part spends above a limit, by explicit steps."""
    heat, hot = 3 + 0.4 * z[:, 0], 0.0
    for step in range(level):
        loss = 0.3 * np.exp(0.3 * z[:, 1]) * heat**2 - np.sin(9 * step / level + z[:, 2])
        heat = heat - 2 * loss / level
        hot = hot + (heat - 1.8).clip(0) / level
    return hot


def surcharge(z, level=64):
    """A jump beside a smooth cost, so that the versions never agree exactly."""
    return 3 * harvest(z, level) + (harvest(z, level) > 0.55)


LADDERS = {
    "harvest": (harvest, 64, {64: 1, 16: 1 / 4, 4: 1 / 16}),
    "knock-out": (knock_out, 64, {64: 1, 16: 1 / 4, 4: 1 / 16}),
    "surcharge": (surcharge, 64, {64: 1, 16: 1 / 4, 4: 1 / 16}),
    "sag": (sag, 12, {128: 1, 16: 1 / 32, 4: 1 / 512}),
    "cooling": (cooling, 3, {256: 1, 32: 1 / 8, 8: 1 / 32}),
}


def reference(model, dimension, costs):
    """The mean, and the least variance of a multilevel sum for the cost of one full run."""
    z = stats.norm.ppf(qmc.Sobol(dimension, seed=0).random_base2(17) + 2.0**-31)
    values, costs = {level: model(z, level) for level in costs} | {None: 0}, costs | {None: 0}
    full, *others, _ = costs

    def effort(chain):
        terms = itertools.pairwise((full, *chain, None))
        return sum(np.sqrt(np.var(values[a] - values[b]) * (costs[a] + costs[b])) for a, b in terms)

    chains = (itertools.combinations(others, size) for size in range(len(others) + 1))
    return values[full].mean(), min(map(effort, itertools.chain(*chains))) ** 2


def measure(model, dimension, costs, n, seeds):
    truth, variance = reference(model, dimension, costs)
    inputs = {"z": stats.norm(np.zeros(dimension))}
    cheaper = [({"level": level}, cost) for level, cost in costs.items() if cost < 1]
    ours, alone = (
        np.array([advise(problem, n=n, seed=seed).interval for seed in range(count)])
        for problem, count in [
            (Problem(model, inputs, cheaper=cheaper), seeds),
            (Problem(model, inputs), ALONE_SEEDS),
        ]
    )
    width, covered = np.median(np.diff(ours)), (ours[:, 0] <= truth) & (truth <= ours[:, 1])
    return (
        3.92**2 * variance / n / width**2,
        (np.median(np.diff(alone)) / width) ** 2,
        covered.sum(),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="LADDER")
    parser.add_argument("-n", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    print_row("ladder", ["over multilevel", "over the full model alone", "covered"])
    print("|---" * 4 + "|")
    gains = []
    for name in args.names or LADDERS:
        *both, covered = measure(*LADDERS[name], args.n, args.seeds)
        gains.append(both)
        print_row(name, [*(f"{gain:.3g}x" for gain in both), f"{covered}/{args.seeds}"])
    means = map(statistics.geometric_mean, zip(*gains, strict=True))
    print_row("geometric mean", [*(f"{gain:.3g}x" for gain in means), ""])


if __name__ == "__main__":
    main()
