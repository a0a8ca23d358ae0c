"""Coverage on smooth models with a penalty that the run may never meet.

    python -m tests.benchmarks.unseen [--half held-back] [-n 100 300] [--seeds 200]

Each cell is a penalty whose chance, times n, is 0.3, 1 or 3. It gives the share of runs whose
interval covers; then the share that cover or warn `unseen-event`.
"""

import argparse
import math
import random

import numpy as np
from scipy import special, stats

from tests.exact import QUEUE_MEAN, codes
from varred_core import Problem, advise

EXPECTED_HITS = 0.3, 1, 3


def one_input(chance):
    inputs = {"z": stats.norm(), "u": stats.uniform()}
    return Problem(lambda z, u: 100 + z + 20 * (u < chance), inputs), 100 + 20 * chance


def total_load(chance):
    def cost(x):
        total = x.sum(axis=1)
        return 50 + total + total**2 / 10 + 60 * (total > -special.ndtri(chance) * math.sqrt(5))

    return Problem(cost, {"x": stats.norm(np.zeros(5))}), 50.5 + 60 * chance


def one_draw(chance):
    def simulate():
        return sum(random.expovariate(1) for _ in range(20)) + 100 * (random.random() < chance)

    return Problem(simulate), 20 + 100 * chance


def any_day(chance):
    def simulate(rng):
        return sum(rng.normal(3, 1) + 150 * (rng.random() < chance / 12) for _ in range(12))

    return Problem(simulate), 36 + 150 * chance


def storm(chance):
    """The wind costs a little on any day, and much past a limit."""
    wind = stats.weibull_min(2)
    inputs = {"wind": wind, "a": stats.norm(), "b": stats.uniform(), "c": stats.uniform(1, 2)}

    limit = wind.isf(chance)

    def cost(wind, a, b, c):
        return np.exp(0.3 * a) + b * c + wind + 25 * (wind > limit)

    return Problem(cost, inputs), math.exp(0.045) + 1 + wind.mean() + 25 * chance


def overload(chance):
    """Two loads less a capacity, among inputs that matter more."""

    def cost(dead, live, capacity, price, labour):
        fails = dead + live - capacity > -special.ndtri(chance) * math.sqrt(3)
        return 10 + 2 * price + np.sin(labour) + (dead + live - capacity) / 2 + 80 * fails

    names = "dead", "live", "capacity", "price", "labour"
    return Problem(cost, dict.fromkeys(names, stats.norm())), 10 + 80 * chance


def breakdown(chance):
    """A queue's mean wait, and a fine if the day's one repair is very long."""
    limit = -special.ndtri(chance)

    def simulate(rng, n):
        walk = np.cumsum(rng.exponential(0.8, (n, 49)) - rng.exponential(1, (n, 49)), axis=1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
        return waits.sum(axis=1) / 49 + 50 * (rng.normal(size=n) > limit)

    return Problem(simulate), _mean_wait(49) + 50 * chance


def dry_month(chance):
    """One of twelve inflows falls short, and the penalty grows with the shortage."""
    limit = special.ndtri(chance)

    def cost(flow):
        return np.exp(flow.mean(axis=1)) + 30 * np.maximum(limit - flow[:, 7], 0)

    shortage = stats.norm.pdf(limit) + limit * chance
    return Problem(cost, {"flow": stats.norm(np.zeros(12))}), math.exp(1 / 24) + 30 * shortage


def shortage(chance):
    """Demand passes supply, among other inputs that set the price."""
    inputs = {
        "demand": stats.lognorm(0.2),
        "supply": stats.lognorm(0.2),
        "fuel": stats.gamma(4),
        "wage": stats.uniform(1, 1),
    }
    limit = math.exp(-special.ndtri(chance) * 0.2 * math.sqrt(2))

    def cost(demand, supply, fuel, wage):
        return fuel * wage + 3 * demand + 120 * (demand > limit * supply)

    return Problem(cost, inputs), 6 + 3 * math.exp(0.02) + 120 * chance


def late_ferry(chance):
    """Fifteen legs of a journey, and a night's lodging if the one crossing takes very long."""
    limit = (-math.log(chance)) ** (1 / 1.5)

    def simulate():
        legs = sum(random.gammavariate(3, 0.5) for _ in range(15))
        crossing = random.weibullvariate(1, 1.5)
        return legs + crossing + 90 * (crossing > limit)

    return Problem(simulate), 22.5 + math.gamma(1 + 1 / 1.5) + 90 * chance


def weak_weld(chance):
    """A small fine, in the low tail of the one input of seven that has no other effect."""
    weld = stats.gamma(9)
    limit = weld.ppf(chance)

    def cost(parts, weld):
        return parts @ np.arange(1, 7) + parts[:, 0] * parts[:, 1] + 20 * (weld < limit)

    inputs = {"parts": stats.uniform(np.zeros(6)), "weld": weld}
    return Problem(cost, inputs), 10.75 + 20 * chance


def windfall(chance):
    """A gain and not a penalty, from one of twenty prices."""
    limit = -special.ndtri(chance)

    def cost(price):
        return np.exp(0.2 * price).sum(axis=1) - 30 * (price[:, 13] > limit)

    return Problem(cost, {"price": stats.norm(np.zeros(20))}), 20 * math.exp(0.02) - 30 * chance


def three_lines(chance):
    """Three of six lines share a breaker, and they are not those that cost most."""
    limit = stats.gamma(6).isf(chance)

    def cost(load):
        return load @ [3, 0.2, 2, 0.5, 0.3, 1] + 150 * (load[:, [1, 3, 4]].sum(axis=1) > limit)

    return Problem(cost, {"load": stats.gamma(np.full(6, 2))}), 14 + 150 * chance


def net_position(chance):
    """A margin call on a sum of ten holdings, whose signs differ from those in the cost."""
    weights = np.array([1, -1, 1, 1, -1, 0.5, -0.5, 1, -1, 0.5])
    limit = -special.ndtri(chance) * np.linalg.norm(weights)

    def cost(x):
        return 20 + x.sum(axis=1) + 0.3 * x[:, 0] ** 2 + 70 * (x @ weights > limit)

    return Problem(cost, {"x": stats.norm(np.zeros(10))}), 20.3 + 70 * chance


def overtime(chance):
    """A fine if eight jobs together take too long."""
    limit = stats.gamma(8).isf(chance)

    def simulate(rng):
        hours = sum(rng.exponential() for _ in range(8))
        return 2 * hours + rng.normal(10, 3) + 100 * (hours > limit)

    return Problem(simulate), 26 + 100 * chance


def worst_claim(chance):
    """A fee if any of five claims is very large."""
    limit = -special.ndtri(-math.expm1(math.log1p(-chance) / 5))

    def simulate(rng, n):
        claims = rng.normal(size=(n, 5))
        return claims.sum(axis=1) + rng.uniform(0, 4, n) + 60 * (claims.max(axis=1) > limit)

    return Problem(simulate), 2 + 60 * chance


def surcharge(chance):
    """The penalty is a multiple of the cost, so its size depends on every other input."""
    weights, limit = np.array([0.3, 0.1, 0.2, 0.05, 0.15, 0]), -special.ndtri(chance)

    def cost(x):
        return np.exp(x @ weights) * (1 + 11 * (x[:, 5] > limit))

    truth = math.exp(weights @ weights / 2) * (1 + 11 * chance)
    return Problem(cost, {"x": stats.norm(np.zeros(6))}), truth


def random_fine(chance):
    """One draw says whether there is a fine, and another how large it is."""

    def simulate(rng):
        costs = sum(rng.normal(2, 1) for _ in range(10))
        return costs + (rng.random() < chance) * rng.exponential(80)

    return Problem(simulate), 20 + 80 * chance


def lawsuit(chance):
    """One input says whether there is a suit, and a lognormal one what it costs."""
    inputs = {"x": stats.norm(np.zeros(3)), "u": stats.uniform(), "award": stats.lognorm(0.8)}

    def cost(x, u, award):
        return 10 + x.sum(axis=1) + 30 * award * (u > 1 - chance)

    return Problem(cost, inputs), 10 + 30 * math.exp(0.32) * chance


def spoilage(chance):
    """A batch model, in which a power cut spoils any share of the stock."""

    def simulate(rng, n):
        sales = rng.gamma(4, 1, (n, 3)).sum(axis=1)
        return sales - 120 * (rng.random(n) < chance) * rng.random(n)

    return Problem(simulate), 12 - 60 * chance


def outage(chance):
    """The length of the repair is drawn only if there is one."""

    def simulate():
        hours = sum(random.uniform(1, 3) for _ in range(6))
        return hours + random.gammavariate(1.5, 30) if random.random() < chance else hours

    return Problem(simulate), 12 + 45 * chance


def hail(chance):
    """Damage in the tail of one input, in proportion to another that has no other effect."""
    inputs = {"size": stats.norm(), "exposed": stats.expon(), "price": stats.lognorm(0.2)}
    limit = -special.ndtri(chance)

    def cost(size, exposed, price):
        return 5 * price + size / 2 + 50 * exposed * (size > limit)

    return Problem(cost, inputs), 5 * math.exp(0.02) + 50 * chance


def frost(chance):
    """A harvest is lost in the low tail of the temperature, whose high tail costs a little."""
    inputs = {
        "rain": stats.gamma(3),
        "temperature": stats.norm(10, 4),
        "price": stats.lognorm(0.25),
        "area": stats.triang(0.5, 8, 4),
        "pests": stats.beta(2, 5),
    }
    limit = 10 + 4 * special.ndtri(chance)

    def cost(rain, temperature, price, area, pests):
        return price * area + rain * pests + temperature / 10 + 45 * (temperature < limit)

    return Problem(cost, inputs), 10 * math.exp(1 / 32) + 6 / 7 + 1 + 45 * chance


def cracked_tile(chance):
    """One of nine tiles matters, and the penalty is only four times the spread."""

    def cost(u):
        return np.sqrt(u).sum(axis=1) + 3 * (u[:, 4] > 1 - chance)

    return Problem(cost, {"u": stats.uniform(np.zeros(9))}), 6 + 3 * chance


def two_rivers(chance):
    """A flood when two rivers together are high, beside three inputs that set the cost."""
    limit = stats.gamma(5).isf(chance)
    inputs = {
        "east": stats.gamma(2),
        "labour": stats.norm(5, 1),
        "steel": stats.uniform(1, 2),
        "west": stats.gamma(3),
        "rate": stats.norm(),
    }

    def cost(east, labour, steel, west, rate):
        return labour * steel + np.exp(0.2 * rate) + east / 5 + 90 * (east + west > limit)

    return Problem(cost, inputs), 10.4 + math.exp(0.02) + 90 * chance


def stack_up(chance):
    """Eight tolerances add up, and a part that comes out too short is scrapped."""
    sizes = np.array([1, 2, 1, 3, 1, 1, 2, 1])
    limit = special.ndtri(chance) * np.linalg.norm(sizes)

    def cost(x):
        return 30 + x @ sizes[::-1] / 4 + np.cos(x[:, 2]) + 40 * (x @ sizes < limit)

    return Problem(cost, {"x": stats.norm(np.zeros(8))}), 30 + math.exp(-0.5) + 40 * chance


def recall(chance):
    """A batch model, with a recall in the low tail of the last of its three draws."""
    limit = -math.log1p(-chance)

    def simulate(rng, n):
        sales = rng.lognormal(0, 0.3, (n, 4)).sum(axis=1) * rng.uniform(2, 3, n)
        return sales - 50 * (rng.exponential(size=n) < limit)

    return Problem(simulate), 10 * math.exp(0.045) - 50 * chance


def bad_week(chance):
    """Thirty days' takings, and a fine for each day on which a check fails."""

    def simulate():
        days = (random.gauss(5, 1) + 120 * (random.random() > 1 - chance / 30) for _ in range(30))
        return sum(days)

    return Problem(simulate), 150 + 120 * chance


def _mean_wait(customers):
    """By Spitzer's identity, E[W_k] is the sum over j <= k of E[max(S_j, 0)] / j."""
    steps = np.arange(1, customers + 1)
    ahead = stats.beta.cdf(0.8 / 1.8, steps, steps + 1), stats.beta.cdf(0.8 / 1.8, steps + 1, steps)
    return float(np.cumsum(0.8 * ahead[0] - ahead[1]).mean())


HALVES = {
    "tuning": [
        *(one_input, weak_weld, windfall, surcharge),
        *(total_load, overload, shortage, three_lines, net_position),
        *(one_draw, any_day, breakdown, overtime, worst_claim),
        *(random_fine, lawsuit, spoilage, outage),
    ],
    "held-back": [
        *(storm, dry_month, frost, cracked_tile),
        *(two_rivers, stack_up),
        *(late_ferry, recall, bad_week),
        hail,
    ],
}
"""In each, a line for penalties in the tail of one input, of a sum of inputs, and of a draw;
then one for penalties of random size."""


def measure(build, hits, n, seeds, **options):
    """The shares of runs that cover, and that cover or warn."""
    problem, truth = build(hits / n)
    reports = [advise(problem, n=n, seed=seed, **options) for seed in seeds]
    covers = np.array([report.interval[0] <= truth <= report.interval[1] for report in reports])
    warns = np.array(["unseen-event" in codes(report) for report in reports])
    return covers.mean(), (covers | warns).mean()


if __name__ == "__main__":
    assert math.isclose(_mean_wait(50), QUEUE_MEAN, rel_tol=1e-7)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="held-back")
    parser.add_argument("-n", type=int, nargs="+", default=[100, 300])
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    for n in arguments.n:
        for build in HALVES[arguments.half]:
            cells = [measure(build, hits, n, range(arguments.seeds)) for hits in EXPECTED_HITS]
            shown = "   ".join(f"{covered:6.1%} {either:6.1%}" for covered, either in cells)
            print(f"{build.__name__:12} n={n:<6} {shown}", flush=True)
