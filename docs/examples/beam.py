"""A simulator outside Python: a beam's deflection, by a program in awk.

A real solver would be named in the same way. `{length}` and the others are filled in for each run.
"""

from scipy import stats

from varred_core import Problem, Program

# A cantilever with a load at its tip: Euler's method on y'' = load (length - x) / stiffness.
SOLVER = """BEGIN {
    step = span / 200
    for (x = step / 2; x < span; x += step) {
        bend = load * (span - x) / stiffness * step
        deflection += (slope + bend / 2) * step
        slope += bend
    }
    printf "%.17g\\n", deflection
}"""

values = ["-v", "load={load}", "-v", "span={length}", "-v", "stiffness={stiffness}"]
problem = Problem(
    Program(["awk", *values, SOLVER], timeout=60),
    {
        "load": stats.norm(1000, 100),
        "length": stats.uniform(1.9, 0.2),
        "stiffness": stats.lognorm(0.1, scale=2e5),
    },
    cost=0.01,
)
