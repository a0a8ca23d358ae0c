"""A day at a clinic, in SimPy: how many doctors and nurses?"""

import random

import simpy


def simulate(doctors=3, nurses=2):
    env, waits = simpy.Environment(), []
    triage, rooms = simpy.Resource(env, nurses), simpy.Resource(env, doctors)

    def patient(check, visit):
        arrived = env.now
        for staff, minutes in (triage, check), (rooms, visit):
            with staff.request() as turn:
                yield turn
                yield env.timeout(minutes)
        waits.append(env.now - arrived - check - visit)

    def door():
        for _ in range(60):
            yield env.timeout(random.expovariate(1 / 6))
            env.process(patient(random.uniform(3, 7), random.gammavariate(3, 5)))

    env.process(door())
    env.run()
    wait = sum(waits) / len(waits)
    return {"cost": 900 * doctors + 350 * nurses + 30 * wait, "wait": wait}
