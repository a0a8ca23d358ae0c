"""A SimPy model of a bank with one teller, run unchanged. It needs `pip install simpy`."""

import simpy


def simulate(rng, customers=20):
    env = simpy.Environment()
    teller, waits = simpy.Resource(env), []

    def customer():
        arrived = env.now
        with teller.request() as turn:
            yield turn
            waits.append(env.now - arrived)
            yield env.timeout(rng.exponential(0.8))

    def door():
        for _ in range(customers):
            env.process(customer())
            yield env.timeout(rng.exponential(1.0))

    env.process(door())
    env.run()
    return sum(waits) / customers
