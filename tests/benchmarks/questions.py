"""Five targets and all the Sobol' indices, from one set of runs.

python -m tests.benchmarks.questions [-n 200] [--seeds 200] [--tuning] [--sensitivity] [MODEL ...]

A target's cell has its root-mean-square error, how many times smaller its squared error is than
that of one Sobol' net of n points, and its coverage. The last cell has the median over the seeds
of the indices' largest error, and the least coverage of any index. The truth is from 2^20 points.
"""

import argparse

import numpy as np
from scipy.stats import qmc

from tests.benchmarks.budget import print_row
from tests.benchmarks.questions_models import HELD_BACK, TUNING
from varred_core import Probability, Problem, Quantile, Shortfall, Std, advise

LEVEL = 0.95
ROUNDING = 5e-4
"""The truth's own error, of an index."""


def net(inputs, size, seed, copies=1):
    u = qmc.Sobol(copies * len(inputs), seed=seed).random_base2(int(np.ceil(np.log2(size))))
    return [
        {name: law.ppf(column) for (name, law), column in zip(inputs.items(), part, strict=True)}
        for part in np.split(u[:size].T + 2.0**-31, copies)
    ]


def figures(y, limit):
    quantile = np.quantile(y, LEVEL)
    shortfall = quantile + (y - quantile).clip(0).mean() / (1 - LEVEL)
    return np.array([quantile, y.mean(), np.mean(y > limit), shortfall, y.std()])


def truth_of(model, inputs):
    a, b = net(inputs, 2**20, 0, copies=2)
    y, other = model(**a), model(**b)
    limit = float(f"{np.quantile(y, LEVEL):.3g}")
    changes = {name: model(**(a | {name: b[name]})) - y for name in inputs}
    indices = {
        name: np.array([np.mean((other - y.mean()) * change), np.mean(change**2) / 2]) / y.var()
        for name, change in changes.items()
    }
    return limit, figures(y, limit), indices


def target_cells(reports, truth, of_nets):
    for at, exact in enumerate(truth):
        found = [list(report.targets.values())[at] for report in reports]
        error = np.sqrt(np.mean([(each["estimate"] - exact) ** 2 for each in found]))
        gain = np.mean((of_nets[:, at] - exact) ** 2) / error**2
        ends = np.array([each["interval"] or (-np.inf, np.inf) for each in found])
        covers = np.mean((ends[:, 0] <= exact) & (exact <= ends[:, 1]))
        yield f"{error:.2g}, {gain:.3g}x, {covers:.0%}"


def index_cell(reports, truth):
    errors, covered = [], []
    for report in reports:
        sources = sorted(report.sources, key=lambda source: source["where"])
        if sources[0]["total"] is not None:
            exact = np.array([truth[source["where"]] for source in sources])
            found = [[source["share"], source["total"]] for source in sources]
            ends = np.array([[s["share_interval"], s["total_interval"]] for s in sources])
            errors.append(np.abs(found - exact).max())
            covered.append((ends[..., 0] - ROUNDING <= exact) & (exact <= ends[..., 1] + ROUNDING))
    if not errors:
        return "none"
    return f"{np.median(errors):.2g}, {np.mean(covered, axis=0).min():.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MODEL")
    parser.add_argument("-n", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--tuning", action="store_true", help="the models that were tuned on")
    parser.add_argument("--sensitivity", action="store_true")
    args = parser.parse_args()
    print_row("", ["quantile", "mean", "probability", "shortfall", "std", "indices"])
    print("|---" * 7 + "|")
    for name in args.names or (TUNING if args.tuning else HELD_BACK):
        model, inputs = (TUNING | HELD_BACK)[name]
        limit, truth, indices = truth_of(model, inputs)
        tail = Probability("value", above=limit), Shortfall("value", LEVEL)
        problem = Problem(
            model, inputs, target=[Quantile("value", LEVEL), "value", *tail, Std("value")]
        )
        seeds = range(args.seeds)
        reports = [advise(problem, n=args.n, seed=s, sensitivity=args.sensitivity) for s in seeds]
        of_nets = np.array([figures(model(**net(inputs, args.n, s)[0]), limit) for s in range(200)])
        print_row(name, [*target_cells(reports, truth, of_nets), index_cell(reports, indices)])


if __name__ == "__main__":
    main()
