"""The gain in equal time over a plain loop. Run it on a quiet machine.

python -m tests.benchmarks.clock [--seconds 5] [--seeds 3] [--tuning | --unsuited]

The gain is the loop's variance times its processor time, over the same of varred, whose variance is
taken from its interval. `stated` is the report's `efficiency` over that. Both are medians.
"""

import argparse
import inspect
import random
import statistics
import time

import numpy as np

from tests.benchmarks.budget import print_row
from tests.benchmarks.simulations_models import HELD_BACK, TUNED
from varred_core import Problem, advise

LOOP_SECONDS = 1.5


def asian(spot=100.0, steps=64, n_paths=20_000, seed=42):
    z = np.random.default_rng(seed).standard_normal((n_paths, steps))
    prices = spot * np.exp(np.cumsum(0.03 / steps + 0.2 * z / np.sqrt(steps), axis=1))
    return np.exp(-0.05) * np.maximum(prices.mean(axis=1) - 100, 0).mean()


def blackjack(seed):
    deck = [*range(1, 10), 10, 10, 10, 10] * 4
    random.Random(seed).shuffle(deck)
    totals = [0, 0]
    for player in (0, 1):
        while totals[player] < 17:
            totals[player] += deck.pop()
    return float(totals[0] <= 21 and not totals[0] <= totals[1] <= 21)


def collisions(seed):
    random.seed(seed)
    return 60 - len({random.randrange(1000) for _ in range(60)})


def visited_sites(seed):
    rng, place, seen = np.random.default_rng(seed), 0, set()
    for _ in range(40):
        place = (3 * place + int(rng.integers(50))) % 50
        seen.add(place)
    return len(seen)


DICE = random.Random(1)


def full_houses():
    hands = ([DICE.randint(1, 6) for _ in range(5)] for _ in range(10))
    return sum(sorted(map(hand.count, set(hand))) == [2, 3] for hand in hands)


UNSUITED = blackjack, collisions, visited_sites, full_houses


def loop_cost(model, least=100):
    takes_a_seed, results = "seed" in inspect.signature(model).parameters, []
    started = time.process_time()
    while (spent := time.process_time() - started) < LOOP_SECONDS or len(results) < least:
        results.append(model(seed=len(results)) if takes_a_seed else model())
    variance = np.var(results, ddof=1)
    if model is asian:  # a hundred calls show it only to within a quarter, so take many short ones
        variance = np.var([asian(n_paths=20, seed=seed) for seed in range(20_000)]) / 1000
    return variance * spent / len(results)


def measure(problem, seconds, seeds):
    plain, found = loop_cost(asian if problem.size else problem.model), []
    for seed in range(seeds):
        started = time.process_time()
        report = advise(problem, seconds=seconds, seed=seed)
        gain = plain / (np.ptp(report.interval) / 3.92) ** 2 / (time.process_time() - started)
        found.append((gain, report.efficiency / gain))
    return np.median(found, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tuning", action="store_true", help="the models that were tuned on")
    parser.add_argument("--unsuited", action="store_true", help="quick ones that no plan helps")
    args = parser.parse_args()
    print_row("model", ["gain in equal time", "stated"])
    print("|---" * 3 + "|")
    gains = []
    for model in UNSUITED if args.unsuited else TUNED if args.tuning else HELD_BACK:
        gain, stated = measure(Problem(model), args.seconds, args.seeds)
        gains.append(gain)
        print_row(model.__name__, [f"{gain:.2g}x", f"{stated:.2f}"])
    print_row("geometric mean", [f"{statistics.geometric_mean(gains):.2g}x", ""])
    if args.unsuited:
        return
    gain, stated = measure(Problem(asian, size="n_paths"), args.seconds, args.seeds)
    print_row("an Asian pricer, with `size=`", [f"{gain:,.0f}x", f"{stated:.2f}"])


if __name__ == "__main__":
    main()
