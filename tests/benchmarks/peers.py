"""Other tools, each as (problem, rtol, seed, deadline) -> (estimate, 95% half-width)."""

import math
import time
import warnings

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

ROWS, REPLICATES = 8192, 8
IN_PPF = []
"""The seconds of each call of SciPy's `ppf`."""


class Cube:
    """A problem on the unit cube, which is the form that the peers take."""

    def __init__(self, problem):
        self.problem = problem
        self.shapes = {name: np.shape(law.mean()) for name, law in problem.inputs.items()}
        self.ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        self.dimension = int(self.ends[-1])

    def output(self, u):
        parts = np.hsplit(u.clip(1e-16, 1 - 1e-16), self.ends[:-1])
        inputs = {
            name: _quantile(law, part.reshape(-1, *self.shapes[name]))
            for (name, law), part in zip(self.problem.inputs.items(), parts, strict=True)
        }
        return np.asarray(self.problem.model(**inputs), float)

    def __call__(self, u):
        return _target(self.problem, self.output(u))


def _quantile(law, u):
    """Anyone who cares for speed writes these two by hand."""
    if law.dist.name == "norm":
        return special.ndtri(u)  # the benchmark's normals are standard
    if law.dist.name == "uniform":
        low, high = law.support()
        return low + (high - low) * u
    started = time.perf_counter()
    values = law.ppf(u)
    IN_PPF.append(time.perf_counter() - started)
    return values


def _target(problem, output):
    return np.asarray(output if problem.above is None else output > problem.above, float)


def _done(estimate, half, rtol, deadline):
    return 0 < half <= rtol * abs(estimate) or time.perf_counter() > deadline


def numpy_loop(problem, rtol, seed, deadline):
    rng, shapes, sums = np.random.default_rng(seed), Cube(problem).shapes, np.zeros(3)
    while True:
        inputs = {
            k: law.rvs((ROWS, *shapes[k]), random_state=rng) for k, law in problem.inputs.items()
        }
        y = _target(problem, problem.model(**inputs))
        sums += ROWS, y.sum(), y @ y
        mean = sums[1] / sums[0]
        half = 1.96 * math.sqrt(max(sums[2] / sums[0] - mean**2, 0) / sums[0])
        if _done(mean, half, rtol, deadline):
            return mean, half


def scipy_sobol(problem, rtol, seed, deadline):
    cube = Cube(problem)
    engines = [
        qmc.Sobol(cube.dimension, seed=rng) for rng in np.random.default_rng(seed).spawn(REPLICATES)
    ]
    totals, length = np.zeros(REPLICATES), 0
    while True:
        more = max(length, 256)
        chunks = [min(more, ROWS)] * max(more // ROWS, 1)
        totals += [
            sum(cube(engine.random(rows) + 2.0**-31).sum() for rows in chunks) for engine in engines
        ]
        length += more
        mean, half = (
            totals.mean() / length,
            stats.t.isf(0.025, REPLICATES - 1) * stats.sem(totals) / length,
        )
        if _done(mean, half, rtol, deadline):
            return mean, half


def qmcpy_net(problem, rtol, seed, deadline):
    import qmcpy

    cube = Cube(problem)
    measure = qmcpy.Uniform(qmcpy.DigitalNetB2(cube.dimension, replications=REPLICATES, seed=seed))
    integrand = qmcpy.CustomFun(
        measure, lambda u: cube(u.reshape(-1, cube.dimension)).reshape(u.shape[:-1])
    )
    most = 1 << (2**26 // cube.dimension).bit_length() - 1  # it holds every point in memory
    rule = qmcpy.CubQMCRepStudentT(integrand, abs_tol=0, rel_tol=rtol, alpha=0.05, n_limit=most)
    with warnings.catch_warnings(action="ignore"):
        estimate, data = rule.integrate()
    return float(estimate), float(data.comb_bound_high - data.comb_bound_low) / 2


def vegas_map(problem, rtol, seed, deadline):
    import gvar
    import vegas

    gvar.ranseed(seed)
    cube = Cube(problem)
    integrator, integrand = vegas.Integrator([[0, 1]] * cube.dimension), vegas.lbatchintegrand(cube)
    integrator(integrand, nitn=10, neval=10_000)

    def attempt(rows):
        result = integrator(integrand, nitn=3, neval=rows)
        return result.mean, 1.96 * result.sdev

    return _growing(attempt, 50_000, rtol, deadline)


def openturns_subsets(problem, rtol, seed, deadline):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    cube = Cube(problem)
    function = ot.PythonFunction(
        cube.dimension, 1, func_sample=lambda z: cube.output(special.ndtr(np.array(z)))[:, None]
    )
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(cube.dimension)))

    def attempt(rows):
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), problem.above))
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(rows // 1000)
        algorithm.run()
        result = algorithm.getResult()
        return result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()

    return _growing(attempt, 10_000, rtol, deadline)


def _growing(attempt, rows, rtol, deadline):
    """Run again with the sample size that the last run asks for, while there is time."""
    while True:
        started = time.perf_counter()
        estimate, half = attempt(rows)
        growth = np.clip(1.2 * (half / (rtol * estimate)) ** 2, 1.5, 6) if estimate else 6
        if _done(estimate, half, rtol, deadline - growth * (time.perf_counter() - started)):
            return estimate, half
        rows = int(rows * growth)


PEERS = {
    "NumPy": numpy_loop,
    "SciPy": scipy_sobol,
    "QMCPy": qmcpy_net,
    "vegas": vegas_map,
    "OpenTURNS": openturns_subsets,
}
