"""The plain call: a function and a box. What it solves, with which method, and when it stops.

python -m benchmarks.plain [classics] [awkward] [models] [large] [--tuning]
"""

import sys

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import in_new_process, peak_megabytes, print_table, timed, use_float64
from benchmarks.problems import classics, models
from benchmarks.problems.functions import Problem, function_problem
from benchmarks.stopping import found_at

KEYS, SECONDS = range(10), 30
TUNING = "--tuning" in sys.argv


def solve(problem: Problem, **options):
    return gdsjax.minimize(problem.fun, problem.bounds, problem.args, progress=False, **options)


def level(problem: Problem, error: float = 1e-4) -> float:
    return problem.minimum + error * max(abs(problem.minimum), 1)


def small_functions() -> None:
    problems, rows = classics.TUNING if TUNING else classics.HELD_OUT, []
    runners = {
        "gdsjax": lambda problem, key: solve(problem, key=key),
        "differential_evolution": lambda problem, key: scipy.optimize.differential_evolution(
            problem.fun, problem.bounds, rng=key
        ),
        "dual_annealing": lambda problem, key: scipy.optimize.dual_annealing(
            problem.fun, problem.bounds, rng=key
        ),
    }
    for name, run in runners.items():
        keys = KEYS if name == "gdsjax" else KEYS[:2]
        runs = [(problem, run(problem, key)) for problem in problems for key in keys]
        missed = [problem.name for problem, result in runs if result.fun > level(problem)]
        median = np.median([result.nfev for _, result in runs])
        listed = ", ".join(sorted(set(missed)))
        rows.append([name, f"{1 - len(missed) / len(runs):.1%}", f"{median:,.0f}", listed])
    print_table([f"{len(problems)} functions", "solved", "median evaluations", "ever missed"], rows)


def narrow_well(p):
    x, y = p
    return (
        74
        + 100 * (y - x**2) ** 2
        + (1 - x) ** 2
        - 400 * jnp.exp(-10 * ((x + 1) ** 2 + (y + 1) ** 2))
    )


def terraces(x):
    return jnp.floor(jnp.abs(x)).sum()


def kinks(x):
    return jnp.abs(x**5 - 3 * x**4 + 4 * x**3 + 2 * x**2 - 10 * x - 4).sum()


def convex(x):
    """Problem 48 of Hock and Schittkowski."""
    return (x[0] - 1) ** 2 + (x[1] - x[2]) ** 2 + (x[3] - x[4]) ** 2


def awkward() -> None:
    equalities = gdsjax.Constraint(
        lambda x: jnp.stack([x.sum() - 5, x[2] - 2 * x[3:].sum() + 3]), 0, 0
    )
    cases = [
        (Problem("A narrow well", narrow_well, [(-2, 2)] * 2, (), 34.04025), ()),
        (Problem("Terraces", terraces, [(-100, 100)] * 2, ()), ()),
        (Problem("Kinks", kinks, [(-10, 10)] * 2, ()), ()),
        (Problem("Convex, with open bounds", convex, [(None, None)] * 5, ()), equalities),
    ]

    def row(problem: Problem, constraints) -> list:
        results = [solve(problem, key=key, constraints=constraints) for key in KEYS]
        solved = sum(bool(result.fun <= level(problem)) for result in results)
        counts = [result.nfev for result in results]
        return [problem.name, solved, f"{np.median(counts):,.0f}", f"{max(counts):,}"]

    print_table(["10 keys", "solved", "median evaluations", "most"], (row(*c) for c in cases))


def smooth_models() -> list[Problem]:
    if TUNING:
        return [
            function_problem("Rosenbrock", 200),
            models.sensors_problem(0),
            models.atoms_problem(13),
        ]
    return [
        function_problem("ellipsoid", 40, 11),
        models.atoms_problem(19),
        models.network_problem(11),
        models.logistic_problem(11),
        models.charges_problem(),
        models.denoising_problem(11),
        function_problem("Rosenbrock", 1000, 11),
    ]


def models_row(at: int) -> list:
    problem = smooth_models()[at]
    result, seconds = timed(lambda: solve(problem, max_time=SECONDS))
    target = problem.minimum + 1e-6 * max(abs(problem.minimum), 1)
    warm = [
        min(
            timed(lambda m=m: solve(problem, method=m, target=target, max_time=SECONDS))[1]
            for _ in range(2)
        )
        for m in ("auto", "gradient")
    ]
    found, ended = found_at(result, target), result.status.name
    counts = [f"{found:,}", f"{result.nfev:,}", ended, f"{seconds:.1f}", f"{warm[0] / warm[1]:.2f}"]
    return [problem.name, len(problem.bounds), result.method, *counts]


def many_variables() -> None:
    header = ["model", "n", "method", "solved after", "stopped after", "status", "seconds"]
    rows = map(models_row, range(len(smooth_models())))
    print_table([*header, 'warm time to the answer, over "gradient"'], rows)


def _large(method: str) -> list:
    scales = np.logspace(0, 2, 5000)
    problem = Problem("", lambda x: jnp.sum(scales * (x - 1) ** 2), gdsjax.Real(-5, 5, 5000), ())
    result, seconds = timed(lambda: solve(problem, method=method, max_time=SECONDS))
    overrun = timed(lambda: solve(problem, method=method, max_time=0.1))[1] - 0.1
    return [
        method,
        f"{result.fun:.1e}",
        f"{seconds:.1f}",
        f"{overrun:.1f}",
        f"{peak_megabytes():,.0f}",
    ]


def large() -> None:
    header = [
        "a quadratic of 5000 variables",
        "error",
        "seconds",
        "warm overrun of max_time, s",
        "peak MB",
    ]
    print_table(header, (in_new_process(_large, method) for method in ("auto", "adaptive")))


if __name__ == "__main__":
    use_float64()
    parts = {
        "classics": small_functions,
        "awkward": awkward,
        "models": many_variables,
        "large": large,
    }
    for word in [word for word in sys.argv[1:] if word != "--tuning"] or parts:
        parts[word]()
