"""Cheaper versions, beside plain multilevel Monte Carlo and beside the full model alone.

python -m tests.benchmarks.versions [-n 100] [--seeds 20] [LADDER ...]

Gains are in squared median half-width. The multilevel sum is the best over any subset of the
versions, with its variances known for free. No rule or constant was chosen on the ladders that
are `HELD_BACK`.
"""

import argparse
import itertools
import statistics

import numpy as np
from scipy import stats
from scipy.stats import qmc

from tests.benchmarks.budget import print_row
from varred_core import Problem, advise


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


def bond(z, level=64):
    """A discount factor under a square-root short rate, by Euler steps."""
    rate, total = np.full(len(z), 0.05), 0.0
    for dz in increments(z, level):
        rate = (rate + 3 * (0.06 - rate) / level + 0.35 * np.sqrt(rate) * dz).clip(0)
        total = total + 5 * rate / level
    return np.exp(-total)


def digital(z, level=64):
    """A jump and nothing else: whether a share ends above a strike."""
    return ((1 + 0.3 * increments(z, level)).prod(axis=0) > 1.05).astype(float)


def well(z, level=1):
    """The flow through a well, beside a formula that leaves out its losses."""
    radius, head, length, soil, rock = (np.exp(z * [0.15, 0.2, 0.15, 0.2, 0.5])).T
    return head * radius**2 * soil / (length + level * 0.3 * radius * soil / rock)


def growth(z, level=128):
    """A long tail: a sum that compounds at a volatile rate."""
    return np.exp(0.9 * increments(z, level).cumsum(axis=0)).mean(axis=0)


def spring(z, level=512):
    """The widest swing of a stiffening spring, by symplectic steps."""
    place, speed, widest = 0.3 * z[:, 0], 1 + 0.3 * z[:, 1], 0.0
    for step in range(level):
        push = 0.5 * z[:, 2] * np.sin(12 * step / level) + 0.3 * z[:, 3]
        speed = speed + 6 * (push - place - np.exp(0.4 * z[:, 4]) * place**3) / level
        place = place + 6 * speed / level
        widest = np.maximum(widest, np.abs(place))
    return widest


def drawdown(z, level=128):
    """A path's deepest fall from a peak."""
    path = (0.1 / level + 0.25 * increments(z, level)).cumsum(axis=0)
    return (np.maximum.accumulate(path).clip(0) - path).max(axis=0)


def epidemic(z, level=400):
    """The share that falls ill, by explicit steps."""
    contact, recovery = 2 * np.exp(0.25 * z[:, 0]), np.exp(0.2 * z[:, 1])
    healthy, ill = 1.0, 0.01 * np.exp(0.5 * z[:, 2])
    for step in range(level):
        season = 1 + 0.2 * np.sin(6 * step / level + z[:, 3])
        caught = healthy * np.minimum(12 * contact * season * ill / level, 1)
        healthy, ill = healthy - caught, caught + ill * (1 - 12 * recovery / level).clip(0)
    return 1 - healthy


def seepage(z, level=256):
    """The flow through layers of rough, lognormal permeability."""
    x, k = (np.arange(level) + 0.5) / level, np.arange(1, 25)
    return 1 / np.exp(0.8 * (z / k**0.8) @ np.sin(np.outer(k, 3 * x) + k[:, None])).mean(axis=1)


def overrun(z, level=64):
    """A rare penalty, due if a reverting level ends high, beside a smooth cost."""
    height, cost = np.zeros(len(z)), 0.0
    for dz in increments(z, level):
        height = height - 1.5 * height / level + dz
        cost = cost + np.logaddexp(0, 2 * height) / level
    return cost + 2 * (height > 1.1)


def wing(z, level=2):
    """A wing's weight, beside two rules of thumb."""
    area, span, load, taper, fuel, sweep = np.exp(0.2 * z).T
    rough = area**0.76 * span**0.6 * load**0.5
    finer = rough * taper**0.3 + 0.2 * fuel
    return (rough, finer, finer / np.cos(0.6 * sweep) + 0.3 * np.abs(area - span))[level]


def exercise(z, level=32):
    """A jump: a put that is void unless the path once rose to a barrier."""
    path = 0.4 * increments(z, level).cumsum(axis=0)
    return np.maximum(1.3 - np.exp(path[-1]), 0) * (path.max(axis=0) > 0.1)


def reservoir(z, level=96):
    """The water that spills from a reservoir, by explicit steps."""
    store, spilt = np.full(len(z), 0.7), 0.0
    for dz in increments(z, level):
        store = store + (0.9 - store) / level + 0.4 * dz
        store, spilt = store.clip(0, 1), spilt + (store - 1).clip(0)
    return spilt


def fin(z, level=200):
    """The heat that a fin sheds, by marching its Riccati equation from the tip."""
    film, metal, length, taper = np.exp(z * [0.4, 0.2, 0.15, 0.3]).T
    flux = 0.0
    for cell in range(level):
        section = metal * (1 + taper * cell / level)
        flux = (flux + 3 * film * length / level) / (1 + flux * length / section / level)
    return flux


def trip(z, level=128):
    """A jump: a motor's losses, and a fine if it ever overheats."""
    heat, peak = 0.0, 0.0
    for step in range(level):
        load = np.exp(0.25 * z[:, 0]) * (1 + 0.3 * z[:, 1] * np.sin(7 * step / level))
        heat = heat + 3 * (load**2 - np.exp(0.2 * z[:, 2]) * heat) / level
        peak = np.maximum(peak, heat)
    return heat + 1.5 * (peak > 1.4)


def predators(z, level=600):
    """The mean stock of prey, by explicit steps on the logarithms."""
    prey, hunters, total = 0.3 * z[:, 0], 0.3 * z[:, 1], 0.0
    for _ in range(level):
        prey = prey + 9 * (np.exp(0.2 * z[:, 2]) - np.exp(hunters) - 0.1 * np.exp(prey)) / level
        hunters = hunters + 9 * (np.exp(prey) - np.exp(0.2 * z[:, 3])) / level
        total = total + np.exp(2 * prey) / level
    return total


def swaption(z, level=64):
    """A call on a rate whose volatility falls as it rises, by Euler steps."""
    rate = np.ones(len(z))
    for dz in increments(z, level):
        rate = rate + 0.5 * (1.1 - rate) / level + 0.5 * np.abs(rate) ** 0.6 * dz
    return (rate - 1).clip(0)


def autocall(z, level=48):
    """A jump: a note that pays a coupon if its share ever gains a fifth, and else the share."""
    path = np.exp(0.25 * increments(z, level).cumsum(axis=0))
    return np.where(path.max(axis=0) > 1.2, 1.15, np.minimum(path[-1], 1))


def channel(z, level=2):
    """A river's depth in flood, beside a formula for a wide bed and one of the flow alone."""
    flow, rough, width, slope, bank = np.exp(z * [0.45, 0.2, 0.15, 0.25, 0.3]).T
    depth = wide = (flow * rough / width / np.sqrt(slope)) ** 0.6
    for _ in range(6):
        depth = wide * (1 + 0.5 * depth / width) ** 0.4 / (1 + 0.1 * bank * depth / width)
    return (flow**0.6, wide, depth)[level]


def crack(z, level=256):
    """A jump: a crack's growth under random loads, and a repair if it passes a limit."""
    size = 0.1 * np.exp(0.2 * z[:, 0])
    for step in range(level):
        stress = np.exp(0.15 * z[:, 1:7] @ np.cos(np.arange(6) * 3 * step / level) / 2)
        size = np.minimum(size + 1.5 * stress**3 * size**1.3 / level, 1)
    return size + 0.3 * (size > 0.3)


def refund(z, level=64):
    """A jump: a shop's margin on a drifting demand, less a refund if that ever sags."""
    demand = np.exp(0.2 * increments(z, level).cumsum(axis=0))
    return demand.mean(axis=0) - 0.25 * (demand.min(axis=0) < 0.85)


def caplet(z, level=32):
    """A call on the mean of a reverting rate, by Euler steps."""
    rate, total = np.full(len(z), 1.0), 0.0
    for dz in increments(z, level):
        rate = rate + (1 - rate) / level + 0.3 * rate * dz
        total = total + rate / level
    return (total - 0.95).clip(0)


def dose(z, level=240):
    """A jump: a drug's mean level in the blood, and a penalty if its peak is toxic."""
    uptake, clearance, volume, amount = np.exp(z * [0.4, 0.3, 0.2, 0.1]).T
    gut, blood, peak, mean = amount, 0.0, 0.0, 0.0
    for _ in range(level):
        taken = gut * np.minimum(5 * uptake / level, 1)
        gut, blood = gut - taken, blood + taken / volume - 2 * clearance * blood / level
        peak, mean = np.maximum(peak, blood), mean + blood / level
    return mean + 0.3 * (peak > 0.65)


def corridor(z, level=96):
    """A jump: a note that pays its share's last price if that stays within a band."""
    path = 0.2 * increments(z, level).cumsum(axis=0)
    return np.exp(path[-1]) * (np.abs(path).max(axis=0) < 0.3)


def annuity(z, level=80):
    """The worth of a steady income under a wandering rate."""
    rate = 0.3 + 0.4 * increments(z, level).cumsum(axis=0)
    return np.exp(-rate.cumsum(axis=0) / level).mean(axis=0)


def icing(z, level=48):
    """A jump: a heater's fuel under reverting weather, and a call-out if it ever freezes hard."""
    cold, fuel, worst = np.zeros(len(z)), 0.0, 0.0
    for dz in increments(z, level):
        cold = cold - 2 * cold / level + dz
        fuel, worst = fuel + (1 + cold).clip(0) / level, np.maximum(worst, cold)
    return fuel + 0.8 * (worst > 0.7)


def braking(z, level=300):
    """A jump: a car's stopping distance, and the damage if that passes an obstacle."""
    speed, grip, delay, drag, slope = np.exp(z * [0.12, 0.2, 0.3, 0.3, 0.3]).T
    distance = 0.2 * delay * speed
    for _ in range(level):
        distance = distance + 2.5 * speed / level
        speed = (speed - 2.5 * (grip + 0.2 * drag * speed**2 - 0.1 * slope) / level).clip(0)
    return distance + 0.6 * (distance > 0.85)


def spread(z, level=64):
    """An option to swap a steady share for one whose volatility rises as it falls."""
    share = np.ones(len(z))
    for dz in increments(z, level):
        share = share + 0.3 * np.sqrt(share.clip(0)) * dz + 0.05 * share / level
    return (1.05 - share).clip(0)


def biomass(z, level=128):
    """A culture's final mass under noisy Gompertz growth, by Euler steps."""
    size = np.full(len(z), -1.0)
    for dz in increments(z, level):
        size = size - 1.5 * size / level + 0.4 * dz
    return np.exp(size)


QUARTERS = {64: 1, 16: 1 / 4, 4: 1 / 16}
TUNED = {
    "harvest": (harvest, 64, QUARTERS),
    "knock-out": (knock_out, 64, QUARTERS),
    "surcharge": (surcharge, 64, QUARTERS),
    "sag": (sag, 12, {128: 1, 16: 1 / 32, 4: 1 / 512}),
    "cooling": (cooling, 3, {256: 1, 32: 1 / 8, 8: 1 / 32}),
    "bond": (bond, 64, {64: 1, 8: 1 / 8}),
    "digital": (digital, 64, QUARTERS),
    "well": (well, 5, {1: 1, 0: 1 / 50}),
    "growth": (growth, 128, {128: 1, 32: 1 / 4, 8: 1 / 16, 2: 1 / 64}),
    "spring": (spring, 5, {512: 1, 128: 1 / 4, 32: 1 / 16}),
    "reservoir": (reservoir, 96, {96: 1, 24: 1 / 4, 6: 1 / 16}),
    "fin": (fin, 4, {200: 1, 40: 1 / 5, 8: 1 / 25}),
    "trip": (trip, 3, {128: 1, 32: 1 / 4, 8: 1 / 16}),
    "predators": (predators, 4, {600: 1, 150: 1 / 4, 40: 1 / 15}),
    "drawdown": (drawdown, 128, {128: 1, 32: 1 / 4, 8: 1 / 16}),
    "swaption": (swaption, 64, {64: 1, 16: 1 / 4, 4: 1 / 16, 1: 1 / 64}),
    "autocall": (autocall, 48, {48: 1, 12: 1 / 4, 3: 1 / 16}),
    "crack": (crack, 7, {256: 1, 32: 1 / 8, 8: 1 / 32}),
    "refund": (refund, 64, QUARTERS),
    "caplet": (caplet, 32, {32: 1, 8: 1 / 4, 2: 1 / 16}),
    "dose": (dose, 4, {240: 1, 40: 1 / 6, 10: 1 / 24}),
}
HELD_BACK = {
    "epidemic": (epidemic, 4, {400: 1, 100: 1 / 4, 25: 1 / 16}),
    "seepage": (seepage, 24, {256: 1, 32: 1 / 64, 8: 1 / 1024}),
    "overrun": (overrun, 64, QUARTERS),
    "wing": (wing, 6, {2: 1, 1: 1 / 20, 0: 1 / 200}),
    "exercise": (exercise, 32, {32: 1, 8: 1 / 4, 2: 1 / 16}),
    "channel": (channel, 5, {2: 1, 1: 1 / 30, 0: 1 / 300}),
    "corridor": (corridor, 96, {96: 1, 24: 1 / 4, 6: 1 / 16}),
    "annuity": (annuity, 80, {80: 1, 20: 1 / 4, 5: 1 / 16}),
    "icing": (icing, 48, {48: 1, 16: 1 / 3, 4: 1 / 12}),
    "braking": (braking, 5, {300: 1, 50: 1 / 6, 12: 1 / 25}),
    "spread": (spread, 64, {64: 1, 8: 1 / 8, 2: 1 / 32}),
    "biomass": (biomass, 128, {128: 1, 32: 1 / 4, 8: 1 / 16}),
}
LADDERS = TUNED | HELD_BACK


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
        np.array([advise(problem, n=n, seed=seed).interval for seed in range(seeds)])
        for problem in (Problem(model, inputs, cheaper=cheaper), Problem(model, inputs))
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
