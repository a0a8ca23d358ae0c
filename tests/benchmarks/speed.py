"""Wall time to a tolerance, pilots included: varred beside its peers, on one core.

    pip install -e ".[peers]"
    python -m tests.benchmarks.speed [--seeds 3] [--limit 6] [PROBLEM ...]

A time marked ~ ran into the limit, and is projected from the precision reached at the rate n^-1/2.
One marked > was cut off at twice the limit, and is credited with that time.
A run that misses the exact answer by more than twice its half-width counts as infinitely slow.
"""

import argparse
import importlib
import math
import signal
import statistics
import time

from threadpoolctl import threadpool_limits

from tests.benchmarks.peers import PEERS
from tests.benchmarks.problems import ENTRIES
from varred_core import advise


def varred(problem, rtol, seed, deadline):
    report = advise(problem, rtol=rtol, seed=seed, seconds=deadline - time.perf_counter())
    return report.estimate, (report.interval[1] - report.interval[0]) / 2


class CutOff(BaseException):
    """Not an Exception, so that a tool's own handlers let it pass."""


def cut_off(*_):
    raise CutOff


def timed(tool, entry, seed, limit):
    signal.signal(signal.SIGALRM, cut_off)
    signal.setitimer(signal.ITIMER_REAL, 2 * limit)
    started = time.perf_counter()
    try:
        estimate, half = tool(entry.problem, entry.rtol, seed, started + limit)
    except (CutOff, RuntimeError):  # OpenTURNS wraps whatever its model raises
        if time.perf_counter() < started + 2 * limit:
            raise
        return 2 * limit, f">{2 * limit:.2g}"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - started
    if not abs(estimate - entry.truth) <= 2 * half < 2 * abs(estimate):
        return math.inf, "wrong"
    shortfall = max(half / (entry.rtol * abs(estimate)), 1)
    seconds *= shortfall**2
    return seconds, f"{'~' if shortfall > 1 else ''}{seconds:.2g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(ENTRIES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=6)
    args = parser.parse_args()
    for module in ("qmcpy", "vegas", "openturns"):
        importlib.import_module(module)
    tools, leads = {**PEERS, "varred": varred}, []
    print(f"| problem | rtol | {' | '.join(tools)} | lead |\n" + "|---" * (len(tools) + 3) + "|")
    for name in args.problems:
        entry, medians = ENTRIES[name], {}
        for label, tool in tools.items():
            if label != "OpenTURNS" or entry.problem.above is not None:
                runs = [timed(tool, entry, seed, args.limit) for seed in range(1, args.seeds + 1)]
                medians[label] = statistics.median_high(runs)
        leads.append(
            min(medians[each][0] for each in PEERS if each in medians) / medians["varred"][0]
        )
        shown = " | ".join(medians.get(label, (0, ""))[1] for label in tools)
        print(f"| {name} | {entry.rtol:g} | {shown} | {leads[-1]:.3g}x |", flush=True)
    print(
        f"\nLead: geometric mean {statistics.geometric_mean(leads):.3g}x, least {min(leads):.2g}x"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
