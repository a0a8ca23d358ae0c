"""Simulations as people write them: on the global generators, or on a seed.

The martingale controls were tuned on TUNED. HELD_BACK was written at the same time, and first run
once the tuning was over.
"""

# ruff: noqa: NPY002
import heapq
import math
import random

import numpy as np
import simpy


def call_centre():
    """The mean wait for one of three agents over a shift, with lognormal calls."""
    free_at, waits, now = [0.0] * 3, [], 0.0
    while (now := now + random.expovariate(1.0)) < 300:
        start = max(now, heapq.heappop(free_at))
        waits.append(start - now)
        heapq.heappush(free_at, start + random.lognormvariate(0.7, 0.6))
    return sum(waits) / len(waits)


def production_line():
    """The mean time that 150 parts take through three machines in a row."""
    released = cut = drilled = painted = total = 0.0
    for _ in range(150):
        released += random.expovariate(1.0)
        cut = max(cut, released) + random.expovariate(1.4)
        drilled = max(drilled, cut) + random.uniform(0.4, 1.1)
        painted = max(painted, drilled) + random.expovariate(1.25)
        total += painted - released
    return total / 150


def repair_shop():
    """SimPy: jobs are inspected, and four in ten are then repaired. The mean time in the shop."""
    env, times = simpy.Environment(), []
    inspector, mechanics = simpy.Resource(env), simpy.Resource(env, 2)

    def job():
        arrived = env.now
        with inspector.request() as turn:
            yield turn
            yield env.timeout(random.triangular(0.2, 1.2, 0.6))
        if random.random() < 0.4:
            with mechanics.request() as turn:
                yield turn
                yield env.timeout(random.expovariate(0.28))
        times.append(env.now - arrived)

    def arrivals():
        while True:
            yield env.timeout(random.expovariate(1.0))
            env.process(job())

    env.process(arrivals())
    env.run(until=150)
    return sum(times) / len(times)


def warehouse():
    """The daily cost of ordering up to 90 whenever the stock falls below 25."""
    stock, cost = 90.0, 0.0
    for _ in range(80):
        stock -= random.expovariate(1 / 11)
        cost += 0.5 * max(stock, 0) + 6 * max(-stock, 0)
        if stock < 25:
            stock, cost = 90.0, cost + 40
    return cost / 80


def outbreak():
    """How many of 60 people have been infected after 12 days."""
    susceptible, infected = 54, 6
    for _ in range(12):
        caught = sum(random.random() < 1 - 0.992**infected for _ in range(susceptible))
        recovered = sum(random.random() < 0.2 for _ in range(infected))
        susceptible, infected = susceptible - caught, infected + caught - recovered
    return 60 - susceptible


def pension():
    """A pot after 20 years of monthly payments into one fund."""
    pot = 10.0
    for growth in np.random.normal(0.005, 0.045, 240).tolist():
        pot = pot * (1 + growth) + 0.2
    return pot


def insurer(seed):
    """The deepest that an insurer's reserve sinks below its start in 100 weeks."""
    rng = random.Random(seed)
    reserve = lowest = now = 0.0
    while now < 100:
        gap = rng.expovariate(1.0)
        now += gap
        reserve += 1.15 * gap - rng.gammavariate(2, 0.5)
        lowest = min(lowest, reserve)
    return -lowest


def machine_park():
    """The share of time that ten machines are up, with one fitter to mend them."""
    failures = [random.expovariate(0.1) for _ in range(10)]
    heapq.heapify(failures)
    fitter_free = down = 0.0
    while (failed := heapq.heappop(failures)) < 200:
        fitter_free = max(fitter_free, failed) + random.expovariate(1.2)
        down += min(fitter_free, 200) - failed
        heapq.heappush(failures, fitter_free + random.expovariate(0.1))
    return 1 - down / 2000


def triage():
    """SimPy: two streams of patients share two doctors. The mean wait of the less urgent."""
    env, waits = simpy.Environment(), []
    doctors = simpy.PriorityResource(env, 2)

    def patient(priority, minutes):
        arrived = env.now
        with doctors.request(priority) as turn:
            yield turn
            if priority:
                waits.append(env.now - arrived)
            yield env.timeout(minutes)

    def urgent():
        while True:
            yield env.timeout(random.expovariate(1 / 30))
            env.process(patient(0, random.gammavariate(3, 6)))

    def routine():
        while True:
            yield env.timeout(random.expovariate(1 / 10))
            env.process(patient(1, random.expovariate(1 / 10)))

    env.process(urgent())
    env.process(routine())
    env.run(until=1440)
    return sum(waits) / len(waits)


def appointments():
    """The mean wait at 40 booked slots, when one patient in eight does not come."""
    free_at, waits = 0.0, []
    for slot in range(0, 400, 10):
        if random.random() < 0.875:
            waits.append(max(free_at - slot, 0))
            free_at = max(free_at, slot) + random.weibullvariate(12, 1.8)
    return sum(waits) / len(waits)


def car_park():
    """The share of drivers who find all of twelve spaces taken."""
    leaving, came, refused, now = [], 0, 0, 0.0
    while (now := now + random.expovariate(5.0)) < 50:
        while leaving and leaving[0] < now:
            heapq.heappop(leaving)
        came += 1
        if len(leaving) < 12:
            heapq.heappush(leaving, now + random.expovariate(0.45))
        else:
            refused += 1
    return refused / came


def pharmacy(seed):
    """The share of demand lost, when each day's sales are replaced three days later."""
    demands = np.random.default_rng(seed).poisson(8, 120).tolist()
    stock, on_order, lost = 25, [0, 0, 0], 0
    for demand in demands:
        stock += on_order.pop(0)
        sold = min(stock, demand)
        stock, lost = stock - sold, lost + demand - sold
        on_order.append(sold)
    return lost / sum(demands)


def epidemic():
    """Gillespie's method: the peak number infected among 150 people."""
    susceptible, infected, peak, now = 142, 8, 8, 0.0
    while infected and now < 30:
        infection, recovery = 0.6 * susceptible * infected / 150, 0.25 * infected
        now += random.expovariate(infection + recovery)
        if random.random() < infection / (infection + recovery):
            susceptible, infected = susceptible - 1, infected + 1
        else:
            infected -= 1
        peak = max(peak, infected)
    return peak


def reservoir():
    """The water that a town goes short of in ten years of monthly inflows."""
    level, short = 5.0, 0.0
    for inflow in np.random.gamma(1.5, 0.7, 120).tolist():
        level = min(level + inflow, 10) - 1
        short, level = short + max(-level, 0), max(level, 0)
    return short


def volatile_call(seed):
    """A call on a share whose variance is itself random, by Euler's scheme."""
    rng = random.Random(seed)
    log_price, variance, dt = 0.0, 0.04, 0.01
    for _ in range(100):
        spread, shock = math.sqrt(max(variance, 0) * dt), rng.gauss(0, 1)
        log_price += spread * shock - spread**2 / 2
        variance += 2 * (0.04 - variance) * dt + spread * (0.24 * rng.gauss(0, 1) - 0.18 * shock)
    return 100 * max(math.exp(log_price) - 1, 0)


def voters():
    """Agents copy random neighbours. The order of the draws says little, and none may be lost."""
    opinions = [person % 2 for person in range(20)]
    for _ in range(150):
        opinions[random.randrange(20)] = random.choice(opinions)
    return abs(sum(opinions) - 10)


TUNED = [
    call_centre, production_line, repair_shop, warehouse, outbreak, pension, insurer, machine_park
]  # fmt: skip
HELD_BACK = [
    triage, appointments, car_park, pharmacy, epidemic, reservoir, volatile_call, voters
]  # fmt: skip
