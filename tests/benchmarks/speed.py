"""Wall time to a tolerance, pilots included: varred beside its peers, on one core.

    pip install -e ".[peers]"
    python -m tests.benchmarks.speed [--seeds 3] [--limit 6] [--held-back | --payoffs] [PROBLEM ...]

A time marked ~ ran into the limit, and is projected from the precision reached at the rate n^-1/2.
One marked > was cut off at twice the limit, and is credited with that time.
A run that misses the exact answer by more than twice its half-width counts as infinitely slow.
The second lead is with the peers' time in SciPy's `ppf` taken out. "In the model" is the part of
varred's time that the model's own code took.
"""

import argparse
import functools
import importlib
import math
import signal
import statistics
import time
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tests.benchmarks import payoffs
from tests.benchmarks.peers import IN_PPF, PEERS
from tests.benchmarks.problems import ENTRIES
from tests.benchmarks.speed_held_back import HELD_BACK
from varred_core import Problem, advise

IN_MODEL = []
FAR_BEHIND = 3  # times the best peer so far: one seed is then enough


class Timing(NamedTuple):
    seconds: float
    shown: str
    without_ppf: float = math.inf
    in_model: float = 0.0


def varred(problem, rtol, seed, deadline):
    @functools.wraps(problem.model)
    def model(**inputs):
        started = time.perf_counter()
        outputs = problem.model(**inputs)
        IN_MODEL.append(time.perf_counter() - started)
        return outputs

    watched = Problem(model, problem.inputs, above=problem.above)
    report = advise(watched, rtol=rtol, seed=seed, seconds=deadline - time.perf_counter())
    return report.estimate, (report.interval[1] - report.interval[0]) / 2


class CutOff(BaseException):
    """Not an Exception, so that a tool's own handlers let it pass."""


def cut_off(*_):
    raise CutOff


def timed(tool, entry, seed, limit):
    IN_PPF.clear()
    IN_MODEL.clear()
    signal.signal(signal.SIGALRM, cut_off)
    signal.setitimer(signal.ITIMER_REAL, 2 * limit)
    started = time.perf_counter()
    try:
        estimate, half = tool(entry.problem, entry.rtol, seed, started + limit)
    except (CutOff, RuntimeError):  # OpenTURNS wraps whatever its model raises
        if time.perf_counter() < started + 2 * limit:
            raise
        return Timing(2 * limit, f">{2 * limit:.2g}", 2 * limit - sum(IN_PPF))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - started
    if not abs(estimate - entry.truth) <= 2 * half < 2 * abs(estimate):
        return Timing(math.inf, "wrong")
    stretch = max(half / (entry.rtol * abs(estimate)), 1) ** 2
    shown = f"{'~' if stretch > 1 else ''}{seconds * stretch:.2g}"
    return Timing(seconds * stretch, shown, (seconds - sum(IN_PPF)) * stretch, sum(IN_MODEL))


def race(entry, seeds, limit):
    """The median run of each peer, and varred's."""
    peers = {}
    for label, tool in sorted(PEERS.items(), key=lambda peer: peer[0] != "SciPy"):
        if label != "OpenTURNS" or entry.problem.above is not None:
            runs = [timed(tool, entry, 1, limit)]
            best = min((peer.seconds for peer in peers.values()), default=math.inf)
            if runs[0].seconds < FAR_BEHIND * best:
                runs += [timed(tool, entry, seed, limit) for seed in range(2, seeds + 1)]
            peers[label] = statistics.median_high(runs)
    ours = [timed(varred, entry, seed, limit) for seed in range(1, seeds + 1)]
    return peers, statistics.median_high(ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--held-back", action="store_true")
    parser.add_argument("--payoffs", action="store_true", help="those that were held back")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=6)
    args = parser.parse_args()
    for module in ("qmcpy", "vegas", "openturns"):
        importlib.import_module(module)
    heads = ["problem", "rtol", *PEERS, "varred", "in the model", "lead", "without `ppf`"]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    leads = []
    held_back_payoffs = payoffs.held_back()
    known = ENTRIES | HELD_BACK | payoffs.tuned() | held_back_payoffs
    chosen = held_back_payoffs if args.payoffs else HELD_BACK if args.held_back else ENTRIES
    for name in args.problems or chosen:
        entry = known[name]
        peers, ours = race(entry, args.seeds, args.limit)
        fastest = np.min([(peer.seconds, peer.without_ppf) for peer in peers.values()], axis=0)
        leads.append(fastest / ours.seconds)
        cells = [peers[label].shown if label in peers else "" for label in PEERS]
        cells += [ours.shown, f"{ours.in_model:.2g}", *(f"{lead:.3g}x" for lead in leads[-1])]
        print(f"| {name} | {entry.rtol:g} | {' | '.join(cells)} |", flush=True)
    for label, column in zip(("Lead", "Without ppf"), zip(*leads, strict=True), strict=True):
        mean = statistics.geometric_mean(column)
        print(f"{label}: geometric mean {mean:.3g}x, least {min(column):.2g}x")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
