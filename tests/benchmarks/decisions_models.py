"""Decisions for `decisions.py`: a simulation with parameters, its scenarios and an indifference.

Every output is a cost. The sweep's rules were settled before any of these had been run.
"""

import heapq
import itertools
import math
import random
from collections.abc import Callable
from typing import NamedTuple


class Decision(NamedTuple):
    simulate: Callable[..., float]
    scenarios: list[dict]
    indifference: float


def combinations(**axes):
    return [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]


def bakery(loaves, markdown_at):
    """Flour less takings over a week, where bread that is left at some hour sells at half price."""
    takings = 0.0
    for _ in range(7):
        left, appetite = loaves, random.lognormvariate(2, 0.25)
        for hour in range(8):
            is_cheap = hour >= markdown_at
            sold = min(left, appetite * random.uniform(0.5, 1.5) * (1.8 if is_cheap else 1))
            left, takings = left - sold, takings + sold * (1.5 if is_cheap else 3)
    return 7 * 1.2 * loaves - takings


def harbour(berths, cranes):
    """Rent, and ships' hours in port, for forty calls. More cranes unload faster."""
    free, clock, hours = [0.0] * berths, 0.0, 0.0
    for _ in range(40):
        clock += random.expovariate(1 / 8)
        done = max(heapq.heappop(free), clock) + random.gammavariate(3, 9) / cranes**0.7
        heapq.heappush(free, done)
        hours += done - clock
    return 150 * berths + 35 * berths * cranes + hours


def overbooking(extra):
    """Empty seats and passengers turned away, on ten flights of forty seats."""
    cost = 0.0
    for _ in range(10):
        chance = random.betavariate(36, 4)
        came = sum(random.random() < chance for _ in range(40 + extra))
        cost += max(40 - came, 0) + 2.5 * max(came - 40, 0)
    return cost


def reservoir(release, reserve):
    """Squared shortage over five years, where the release is halved below a reserve."""
    level, cost = 60.0, 0.0
    for month in range(60):
        level += random.lognormvariate(2.1 + 0.6 * math.sin(month * math.pi / 6), 0.5)
        given = min(level, release if level > reserve else release / 2)
        level, cost = min(level - given, 100), cost + (12 - given) ** 2
    return cost / 60


def retries(timeout):
    """Seconds that thirty requests take, where a slow one is dropped and sent again."""
    total = 0.0
    for _ in range(30):
        while (latency := random.lognormvariate(0, 1.2)) > timeout:
            total += timeout + 0.5
        total += latency
    return total


def spares(kept, crews):
    """Cost of a year of eight machines, with spare units and crews to mend the broken ones."""
    broken, clock, idle = 0, 0.0, 0.0
    while clock < 365:
        running = min(8, 8 + kept - broken)
        failing, mending = running / 40, min(broken, crews) / 6
        step = min(random.expovariate(failing + mending), 365 - clock)
        clock, idle = clock + step, idle + step * (8 - running)
        broken += 1 if random.random() * (failing + mending) < failing else -1
    return 25 * kept + 60 * crews + idle


DECISIONS = {
    "bakery": Decision(bakery, combinations(loaves=[55, 60, 65, 70], markdown_at=[6, 7, 8]), 3),
    "harbour": Decision(harbour, combinations(berths=[2, 3, 4], cranes=[2, 3, 4]), 15),
    "overbooking": Decision(overbooking, combinations(extra=range(1, 7)), 0.8),
    "reservoir": Decision(reservoir, combinations(release=[9, 10, 11], reserve=[0, 15, 30]), 0.2),
    "retries": Decision(retries, combinations(timeout=[1.5, 2, 2.5, 3, 4, 6]), 0.6),
    "spares": Decision(spares, combinations(kept=[2, 3, 4, 5], crews=[2, 3]), 6),
}
