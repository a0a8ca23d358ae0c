"""What varred itself costs: latency, memory, scaling, scalar draws and workers.

python -m tests.benchmarks.overheads [MEASURE ...]
"""

import random
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import stats

from tests.exact import bridge, example, quickest
from varred_core import Problem, advise


def seconds(action, repeats=5):
    def once():
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


def ratio(first, second, repeats=5):
    """Of their times. They take turns, and the best of each counts, since noise only adds."""
    times = np.array([[seconds(each, 1) for each in (first, second)] for _ in range(repeats)])
    return f"{times[:, 0].min() / times[:, 1].min():.2f}x"


def latency():
    command = [sys.executable, "-m", "varred_core", "--help"]
    yield "`varred --help`", f"{seconds(lambda: subprocess.check_output(command)):.2f} s"
    yield (
        "the bridge at `rtol=1e-2`, warm",
        f"{1e3 * seconds(lambda: advise(bridge(), rtol=1e-2), 15):.0f} ms",
    )
    network = example("network")["problem"]
    took = seconds(lambda: advise(network, use="permutation", rtol=0.01))
    yield "`permutation` on the bridge at q = 1e-3, to 1%", f"{took:.2f} s"


def scrambled(u):
    """A hash of the inputs: no technique can find any structure in it."""
    bits = (sum(u.T) + 16).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) / 2.0**64


def plain():
    def by_hand(rows=20_000_000, block=2**14):
        rng, total, squares = np.random.default_rng(1), 0.0, 0.0
        for _ in range(rows // block):
            y = quickest(rng.random((block, 5)) * [1, 2, 3, 1, 2])
            total, squares = total + y.sum(), squares + y @ y

    yield (
        '`use=["plain"]` on the bridge, over a hand-written NumPy loop',
        ratio(partial(advise, bridge(), use="plain", n=20_000_000), by_hand),
    )
    noise = partial(advise, Problem(scrambled, {"u": stats.uniform(np.zeros(8))}), rtol=3e-4)
    yield "the default where nothing helps, over plain", ratio(noise, partial(noise, use="plain"))


def memory():
    script = (
        "import sys; from tests.exact import bridge; from varred_core import advise;"
        "advise(bridge(), n=float(sys.argv[1]), seed=1);"
        "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    )
    peaks = [
        int(subprocess.check_output([sys.executable, "-c", script, n])) / 1024
        for n in ("1e7", "1e8")
    ]
    yield "peak memory at 1e7 and at 1e8 evaluations", f"{peaks[0]:.0f} MB, {peaks[1]:.0f} MB"


def scaling():
    def walk(dimension):
        return Problem(
            lambda z: np.maximum(z.cumsum(axis=1).mean(axis=1), 0),
            {"z": stats.norm(np.zeros(dimension))},
        )

    def run(problem, n):
        return partial(advise, problem, n=n, seed=1)

    yield (
        "time for 10x the evaluations (1e7 to 1e8)",
        ratio(run(bridge(), 10**8), run(bridge(), 10**7), 3),
    )
    yield (
        "time for 10x the dimension (100 to 1,000)",
        ratio(run(walk(1000), 200_000), run(walk(100), 200_000), 3),
    )


DRAWS = (
    "random.random()",
    "random.gauss(1, 2)",
    "random.expovariate(2)",
    "random.gammavariate(2, 3)",
    "random.randint(1, 6)",
    "rng.random()",
    "rng.normal(1, 2)",
    "rng.gamma(2.5)",
    "rng.poisson(4)",
    "rng.poisson(1 + k / 5)",
    "rng.binomial(200 - k, 0.05)",
    "rng.integers(6)",
    "np.random.rand()",
    "np.random.normal(1, 2)",
    "np.random.randint(1, 7)",
)
TIMED_MODEL = """
def simulate(rng):
    total, started = 0, time.perf_counter()
    for k in range(100):
        total += {0}
        total += {0}  # at a second line, so that each draw has to find its source
    times.append((time.perf_counter() - started) / 200)
    return total
"""


def draws():
    for call in DRAWS:
        names = {"np": np, "random": random, "time": time, "times": (times := [])}
        exec(TIMED_MODEL.format(call), names)
        for _ in range(500):
            names["simulate"](np.random.default_rng())
        advise(names["simulate"], use="sobol", n=2000)
        native, steered = (1e6 * np.median(part) for part in (times[:500], times[-1000:]))
        yield f"`{call}`, steered and native", f"{steered:.2f} µs, {native:.2f} µs"


def workers():
    queue = example("single_server")["simulate"]
    advise(queue, n=2000, workers=2)  # starting the processes is paid once
    for n in (100_000, 400_000):
        one, two = (partial(advise, queue, n=n, seed=1, workers=count) for count in (1, 2))
        yield f"speed-up of the scalar queue on 2 workers, `n={n:_}`", ratio(one, two, 3)
    blocks = []
    cpu, wall = time.process_time(), time.perf_counter()
    advise(queue, n=100_000, use="sobol", workers=2, progress=lambda *_: blocks.append(1))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    each = f"{1e3 * cpu / len(blocks):.2f} ms for a block of {2e3 * wall / len(blocks):.0f} ms"
    yield (
        "the coordinator's cost, and the workers that it could feed",
        f"{each}: about {2 * wall / cpu:.0f}",
    )


MEASURES = {each.__name__: each for each in (latency, plain, memory, scaling, draws, workers)}

if __name__ == "__main__":
    print("| measure | result |\n|---|---|")
    for name in sys.argv[1:] or MEASURES:
        for row in MEASURES[name]():
            print(f"| {row[0]} | {row[1]} |", flush=True)
