"""An ordinary SimPy model on the global `random`: the mean minutes to get a coffee.

It needs `pip install simpy`. To see what a third barista is worth:
`varred compare simpy_cafe.py simpy_cafe.py:third_barista`.
"""

import random

import simpy


def simulate(baristas=2):
    env, stays = simpy.Environment(), []
    counter = simpy.Resource(env, baristas)

    def customer():
        arrived = env.now
        with counter.request() as turn:
            yield turn
            yield env.timeout(random.gammavariate(3, 0.5))
        stays.append(env.now - arrived)

    def door():
        while env.now < 60:
            env.process(customer())
            yield env.timeout(random.expovariate(1.0))

    env.process(door())
    env.run()
    return sum(stays) / len(stays)


def third_barista():
    return simulate(baristas=3)
