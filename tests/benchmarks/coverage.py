"""How often 95% intervals cover: each technique, on five kinds of problem, at three sizes.

    python -m tests.benchmarks.coverage [--seeds 1000] [--jobs 2] [PLAN ...]

Runs that warn that their interval is unreliable are counted apart. A cell under 93% is run once
more, on ten times as many fresh seeds, and that figure stands.
"""

import argparse
import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from tests.exact import example
from varred_core import Auxiliary, Problem, advise
from varred_importance import Proposal

UNRELIABLE = {"heavy-tail", "weights-degenerate", "small-sample", "constant-output"}
DEFAULT = "default"
PLANS = [
    DEFAULT,
    "plain",
    "antithetic",
    "stratification",
    "post-stratification",
    "conditioning",
    "control-variates",
    "two-level:cost=0.1",
    "importance-sampling",
    "cross-entropy",
    "warp",
    "warp,lattice",
    "permutation",
    "latin-hypercube",
    "sobol",
    "lattice",
    "rotation,sobol",
    "rotation,lattice",
    "radial,sobol",
]
SIZES = ["n=200", "n=20000", "rtol"]
TIGHT = "rtol/100"  # where a few rows in the tails are all the error that is left
TIGHT_CELLS = [(DEFAULT, "smooth", TIGHT), ("rotation,lattice", "smooth", TIGHT)]
# S = SLOPES . z is standard normal; given z[0], its spread is 0.6.
SLOPES = np.array([0.8, 0.48, 0.36])


def _density(x):
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Kind:
    target: object  # a function of S
    mean: object  # E[target], when S is normal with this mean and spread
    rtol: float
    above: float | None = None
    shift: float = 0.5  # of the declared proposal


KINDS = {
    "smooth": Kind(
        lambda s: 2 + np.sin(s + 1),
        lambda m, v: 2 + np.sin(m + 1) * np.exp(-v * v / 2),
        2e-3,
        shift=0.1,
    ),
    "kinked": Kind(
        lambda s: np.maximum(s, 0),
        lambda m, v: m * special.ndtr(m / v) + v * _density(m / v),
        0.015,
    ),
    "discontinuous": Kind(
        lambda s: s * (s > 0.5),
        lambda m, v: m * special.ndtr((m - 0.5) / v) + v * _density((m - 0.5) / v),
        0.015,
    ),
    "skewed": Kind(np.exp, lambda m, v: np.exp(m + v * v / 2), 0.015),
    "rare": Kind(lambda s: s, lambda m, v: special.ndtr((m - 3) / v), 0.2, above=3, shift=3),
}
NETWORKS = {"discontinuous": 0.2, "rare": 1e-3}
OF_ONE_SIGN = ("smooth", "skewed")
ONLY_FOR = {"permutation": NETWORKS, "warp": OF_ONE_SIGN}


def case(plan, name):
    """The problem, with what the plan needs declared; its mean; and its tolerance."""
    if plan == "permutation":
        q = NETWORKS[name]
        inputs = {"up": stats.bernoulli(np.full(5, 1 - q))}
        return (
            Problem(example("network")["is_cut"], inputs),
            2 * q**2 + 2 * q**3 - 5 * q**4 + 2 * q**5,
            0.03,
        )
    kind = KINDS[name]

    def model(z):
        return {"x": kind.target(z @ SLOPES), "y": z[:, 0]}

    known = {
        "stratification": Auxiliary("z[0]"),
        "post-stratification": Auxiliary("y", distribution=stats.norm()),
        "conditioning": Auxiliary("z[0]", conditional_mean=lambda y: kind.mean(0.8 * y, 0.6)),
        "control-variates": Auxiliary("y", mean=0),
        "two-level": Auxiliary("y", sample=lambda rng, n: rng.normal(size=n)),
    }.get(plan.partition(":")[0], ())
    hints = [Proposal({"z": stats.norm(kind.shift * SLOPES)})] * (plan == "importance-sampling")
    inputs = {"z": stats.norm(np.zeros(3))}
    problem = Problem(model, inputs, target="x", auxiliary=known, above=kind.above, hints=hints)
    return problem, float(kind.mean(0.0, 1.0)), kind.rtol


def cells(plans):
    """In the table's order, so that each row can be printed as soon as it is done."""
    return [
        (plan, name, size)
        for plan, size, name in itertools.product(plans, [*SIZES, TIGHT], KINDS)
        if name in ONLY_FOR.get(plan.partition(",")[0], KINDS)
        and (size != TIGHT or (plan, name, size) in TIGHT_CELLS)
    ]


@dataclass(frozen=True)
class Tally:
    runs: int
    warned: int
    covered: int  # among those that did not warn
    refuted: int

    @property
    def coverage(self):
        return self.covered / (self.runs - self.warned) if self.runs > self.warned else math.nan


def measure(cell, seeds):
    plan, name, size = cell
    problem, truth, rtol = case(plan, name)
    tolerance = {"rtol": rtol, TIGHT: rtol / 100}.get(size)
    limit = {"rtol": tolerance} if tolerance else {"n": int(size[2:])}
    use = None if plan == DEFAULT else plan
    warned = covered = refuted = 0
    for seed in seeds:
        report = advise(problem, use=use, seed=seed, **limit)
        codes = {each["code"] for each in report.warnings}
        refuted += "declaration-refuted" in codes
        warned += bool(codes & UNRELIABLE)
        covered += not codes & UNRELIABLE and report.interval[0] <= truth <= report.interval[1]
    return Tally(len(seeds), warned, covered, refuted)


def settle(cell, seeds, rerun):
    tally = measure(cell, range(seeds))
    return measure(cell, range(seeds, 11 * seeds)) if rerun and tally.coverage < 0.93 else tally


def show(future, seeds):
    if future is None:
        return ""
    if future.exception():  # raised at the end, so that the other cells are not lost
        return "error"
    tally = future.result()
    warned = f" ({tally.warned / tally.runs:.0%})" if tally.warned >= 0.005 * tally.runs else ""
    coverage = "-" if math.isnan(tally.coverage) else f"{100 * tally.coverage:.1f}"
    return coverage + "*" * (tally.runs > seeds) + warned


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", default=PLANS)
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--no-rerun", action="store_true")
    args = parser.parse_args()
    print("| plan | size | " + " | ".join(KINDS) + " |\n" + "|---" * (2 + len(KINDS)) + "|")
    with ProcessPoolExecutor(args.jobs) as pool:
        futures = {
            cell: pool.submit(settle, cell, args.seeds, not args.no_rerun)
            for cell in cells(args.plans)
        }
        for plan, size in itertools.product(args.plans, [*SIZES, TIGHT]):
            row = [futures.get((plan, name, size)) for name in KINDS]
            if not any(row):
                continue
            shown = " | ".join(show(each, args.seeds) for each in row)
            print(
                f"| {plan.partition(':')[0].replace(',', ' + ')} | {size} | {shown} |", flush=True
            )
    tallies = [each.result() for each in futures.values()]
    runs, refuted = sum(each.runs for each in tallies), sum(each.refuted for each in tallies)
    print(f"\nTrue declarations were refuted in {refuted} of {runs:,} runs.")


if __name__ == "__main__":
    main()
