"""The mean wait of a queue's first 50 customers: an ordinary simulate(rng).

To see what a faster server is worth: `varred compare single_server.py single_server.py:faster`.
"""


def simulate(rng, service_mean=0.8):
    wait = total = 0.0
    for _ in range(50):
        wait = max(0.0, wait + rng.exponential(service_mean) - rng.exponential(1.0))
        total += wait
    return total / 50  # its mean is 2.0882453


def faster(rng):
    return simulate(rng, service_mean=0.75)
