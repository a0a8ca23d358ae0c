"""Wall time to a tolerance, pilots included: varred beside its peers, on one core.

    pip install -e ".[peers]"
    python -m tests.benchmarks.speed [--seeds 3] [--limit 2] [PROBLEM ...]

A time marked ~ ran into the limit, and is projected from the precision reached at the rate n^-1/2.
A run that misses the exact answer by more than twice its half-width counts as infinitely slow.
"""

import argparse
import importlib
import math
import statistics
import time

from threadpoolctl import threadpool_limits

from tests.benchmarks.peers import PEERS
from tests.benchmarks.problems import ENTRIES
from varred_core import advise


def varred(problem, rtol, seed, deadline):
    report = advise(problem, rtol=rtol, seed=seed, seconds=deadline - time.perf_counter())
    return report.estimate, (report.interval[1] - report.interval[0]) / 2


def timed(tool, entry, seed, limit):
    started = time.perf_counter()
    estimate, half = tool(entry.problem, entry.rtol, seed, started + limit)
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
    parser.add_argument("--limit", type=float, default=2)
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
