"""The gradient method on clusters of atoms, and with up to 100,000 variables.

python -m benchmarks.gradient [clusters] [large]
"""

import functools
import sys

import numpy as np

import gdsjax
from benchmarks.common import (
    best_times,
    in_new_process,
    in_parallel,
    peak_megabytes,
    print_table,
    timed,
    use_float64,
)
from benchmarks.problems import models
from benchmarks.problems.functions import rosenbrock

KEYS = range(101, 111)  # the method is tuned on those below 100
CLUSTER_SECONDS = 60
ITERATIONS = 300

solve = functools.partial(gdsjax.minimize, method="gradient", progress=False)


def _cluster(job: tuple[int, int]) -> tuple[float, int, float]:
    problem = models.atoms_problem(job[0])
    options = {"target": problem.minimum + 1e-6, "max_time": CLUSTER_SECONDS, "max_evals": 10**9}
    result, seconds = timed(lambda: solve(problem.fun, problem.bounds, key=job[1], **options))
    return float(result.fun) - problem.minimum, result.nfev, seconds


def clusters() -> None:
    def row(atoms: int, keys) -> list:
        errors, counts, seconds = np.array(in_parallel(_cluster, [(atoms, k) for k in keys])).T
        solved = f"{np.sum(errors <= 1e-6)} of {len(keys)}"
        return [
            atoms,
            solved,
            f"{errors.max():.2f}",
            f"{counts.mean():,.0f}",
            f"{seconds.max():.0f}",
        ]

    header = ["atoms", "solved", "worst excess", "mean gradients", "most seconds"]
    print_table(header, (row(*case) for case in ((38, KEYS), (55, KEYS), (75, KEYS[:2]))))


def _large(n: int) -> list:
    bounds, shift = gdsjax.Real(-5, 5, shape=n), np.random.default_rng(0).uniform(-3, 3, n)
    calls = [
        functools.partial(solve, rosenbrock, bounds, (shift,), max_evals=m)
        for m in (1, ITERATIONS + 1)
    ]
    start, whole = best_times(*calls, repeats=3)
    each = (whole - start) / ITERATIONS
    return [f"{n:,}", f"{1e6 * each:,.0f}", f"{1e9 * each / n:.0f}", f"{peak_megabytes():.0f}"]


def large() -> None:
    header = ["n", "microseconds an evaluation", "nanoseconds a variable", "peak memory, MB"]
    print_table(header, (in_new_process(_large, n) for n in (1000, 10_000, 100_000)))


if __name__ == "__main__":
    use_float64()
    parts = {part.__name__: part for part in (clusters, large)}
    for name in sys.argv[1:] or parts:
        parts[name]()
