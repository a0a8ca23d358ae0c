"""Decisions for `decisions.py`: a simulation with parameters, its scenarios and an indifference.

Every output is a cost. The sweep's rules were settled before any of `HELD_BACK` had been run.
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


def ambulances(north, south):
    """Wages and minutes to reach fifty calls along a road, from the nearest free vehicle."""
    homes, clock, minutes = [0.25] * north + [0.75] * south, 0.0, 0.0
    free = [0.0] * len(homes)
    for _ in range(50):
        clock, place = clock + random.expovariate(1 / 15), random.betavariate(2, 3)
        reach = [
            max(at, clock) + 20 * abs(home - place) for at, home in zip(free, homes, strict=True)
        ]
        sent = reach.index(min(reach))
        minutes += reach[sent] - clock
        free[sent] = reach[sent] + random.gammavariate(4, 9)
    return 1.5 * len(homes) + minutes / 50


def pension(shares, drawn):
    """Shortfall from five a year over thirty years, with a share of the pot in stocks."""
    pot, shortfall = 100.0, 0.0
    for _ in range(30):
        taken = min(pot, max(drawn * pot, 3))
        shortfall += max(5 - taken, 0) ** 2
        pot = (pot - taken) * (1.01 + shares * random.gauss(0.04, 0.17))
    return shortfall / 30


def inspection(every):
    """Cost of 120 months of a crack that grows, and is mended if an inspection finds it."""
    crack, cost = 0.0, 0.0
    for month in range(1, 121):
        crack += random.expovariate(20)
        if crack > 1:
            crack, cost = 0.0, cost + 30
        elif month % every == 0:
            cost += 1
            if crack > 0.4 and random.random() < 0.8:
                crack, cost = 0.0, cost + 4
    return cost


def hotel(protected):
    """Lost takings on five nights, where some of 50 rooms are kept for guests who book late."""
    takings = 0
    for _ in range(5):
        left = 50
        for request in range(70):
            if random.random() < request / 140:
                takings, left = takings + 250 * (left > 0), max(left - 1, 0)
            elif left > protected:
                takings, left = takings + 100, left - 1
    return -takings / 5


def battery(size, floor):
    """Rent and bought power over four days, where the battery keeps a floor for the evening."""
    charge, cost = 0.0, 6.0 * size**0.8
    for _ in range(4):
        clear = random.betavariate(2, 2)
        for hour in range(24):
            sun = max(math.sin((hour - 6) * math.pi / 12), 0) * 5 * clear
            charge += sun - random.lognormvariate(-0.2, 0.4)
            least = 0 if 17 <= hour < 22 else min(floor, size) * (12 <= hour < 17)
            cost += max(least - charge, 0) * (3 if 17 <= hour < 22 else 1)
            charge = min(max(charge, least), size)
    return cost


def checkout(express, items):
    """Mean wait of eighty shoppers at four tills, some of which take only small baskets."""
    free, clock, waited = [0.0] * 4, 0.0, 0.0
    for _ in range(80):
        clock, basket = clock + random.expovariate(1.4), random.lognormvariate(2.3, 0.9)
        till = min(range(0 if basket <= items else express, 4), key=free.__getitem__)
        waited += max(free[till] - clock, 0)
        free[till] = max(free[till], clock) + 0.5 + basket * random.uniform(0.08, 0.14)
    return waited / 80


TUNED_ON = {
    "bakery": Decision(bakery, combinations(loaves=[55, 60, 65, 70], markdown_at=[6, 7, 8]), 3),
    "harbour": Decision(harbour, combinations(berths=[2, 3, 4], cranes=[2, 3, 4]), 15),
    "overbooking": Decision(overbooking, combinations(extra=range(1, 7)), 0.8),
    "reservoir": Decision(reservoir, combinations(release=[9, 10, 11], reserve=[0, 15, 30]), 0.2),
    "retries": Decision(retries, combinations(timeout=[1.5, 2, 2.5, 3, 4, 6]), 0.6),
    "spares": Decision(spares, combinations(kept=[2, 3, 4, 5], crews=[2, 3]), 6),
}
HELD_BACK = {
    "ambulances": Decision(ambulances, combinations(north=[2, 3, 4], south=[1, 2, 3]), 0.15),
    "pension": Decision(
        pension, combinations(shares=[0.4, 0.6, 0.8], drawn=[0.04, 0.05, 0.06]), 0.05
    ),
    "inspection": Decision(inspection, combinations(every=[2, 3, 4, 5, 6, 8]), 2),
    "hotel": Decision(hotel, combinations(protected=range(6, 17, 2)), 15),
    "battery": Decision(battery, combinations(size=[3, 5, 7], floor=[0, 3, 5]), 0.4),
    "checkout": Decision(checkout, combinations(express=[1, 2], items=[6, 10, 15, 25]), 0.05),
}
DECISIONS = TUNED_ON | HELD_BACK
