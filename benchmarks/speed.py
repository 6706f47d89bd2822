"""The rate of evaluations, and a thousand fits.

python -m benchmarks.speed [rate gds fits]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import best_times, in_new_process, print_table, timed, use_float64
from benchmarks.problems.functions import Problem, function_problem

RESTARTS = 256
POPULATIONS = (16, 128, 1024, 8192)
FITS = 1000
FIT_BOUNDS = [(0, 5), (0, 2), (0, 10)]
FIT_TIMES = np.linspace(0, 4, 25)
FIT_BUDGETS = (200, 300, 400, 500, 600, 700, 1000, 1400, 2000)
FIT_TOLERANCE = 1e-3


def solve(problem: Problem, **options):
    return gdsjax.minimize(problem.fun, problem.bounds, problem.args, progress=False, **options)


def evosax_loop(problem: Problem, population: int):
    """Importing the peers starts JAX's threads, which must wait until the cores are chosen."""
    from benchmarks.peers.timed import evosax_loop

    return evosax_loop(problem, population)


def rate() -> None:
    problem = function_problem("Rosenbrock", 10)
    calls = {"gdsjax": lambda: solve(problem, restarts=RESTARTS, max_evals=10**7).nfev}
    for size in POPULATIONS:
        loop = functools.partial(evosax_loop(problem, size), 0, 0.0, 2**19 // size, problem.args)
        calls[f"evosax {size}"] = lambda loop=loop: int(loop()[1])
    rates = np.array([call() for call in calls.values()]) / best_times(*calls.values())
    rows = [
        [name, f"{r / 1e6:.2f}", f"{rates[0] / r:.1f}×"]
        for name, r in zip(calls, rates, strict=True)
    ]
    print_table(["runner", "million evaluations a second", "lead of gdsjax"], rows)


def objective_alone(problem: Problem, rounds: int, axis: int):
    """A compiled loop over a poll's worth of points, which lie along `axis`."""
    n, (shift, *rest) = len(problem.bounds), problem.args
    points = np.random.default_rng(0).uniform(*problem.bounds.T, (RESTARTS * n, n))
    points = jnp.asarray(np.moveaxis(points, 0, axis))

    @jax.jit
    def run(points, shift, rest):
        def round_(i, least):  # the shift changes, or XLA would evaluate just once
            values = jax.vmap(lambda x: problem.fun(x, shift + 1e-9 * i, *rest), axis)(points)
            return jnp.minimum(least, values)

        return jax.lax.fori_loop(0, rounds, round_, jnp.full(RESTARTS * n, jnp.inf))

    return lambda: run(points, shift, rest)


def gds_shares() -> list[list[str]]:
    rows = []
    for n in (10, 40):
        for name in ("Rosenbrock", "Rastrigin", "ellipsoid"):
            problem, rounds = function_problem(name, n), 200_000 // n**2
            budget = rounds * RESTARTS * n
            ours, *alone = best_times(
                functools.partial(
                    solve, problem, method="gds", restarts=RESTARTS, max_evals=budget
                ),
                *(objective_alone(problem, rounds, axis) for axis in (0, 1)),
                repeats=3,
            )
            shares = (f"{seconds / ours:.0%}" for seconds in alone)
            rows.append([problem.name, f"{budget / ours / 1e6:.1f}", *shares])
    return rows


def gds() -> None:
    header = ["gds, one core", "million a second", "of vmap(fun)", "of vmap(fun, in_axes=1)"]
    print_table(header, in_new_process(gds_shares, cores=1))


def misfit(p, data):
    """Of a damped wave. SciPy's batches run along the second axis of `p`."""
    xp = p.__array_namespace__()
    height, damping, frequency = p[..., None]
    wave = height * xp.exp(-damping * FIT_TIMES) * xp.cos(frequency * FIT_TIMES)
    return ((wave - data) ** 2).sum(-1)


def fits() -> None:
    """A fit succeeds if it is as good as the local minimum beside the true parameters."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.1, 1], [4, 1, 9], (FITS, 3))
    height, damping, frequency = truth.T[..., None]
    data = height * np.exp(-damping * FIT_TIMES) * np.cos(frequency * FIT_TIMES)
    data += 0.05 * rng.normal(size=data.shape)
    local = (scipy.optimize.minimize(misfit, p, (y,)).fun for p, y in zip(truth, data, strict=True))
    good = np.fromiter(local, float) * (1 + FIT_TOLERANCE)

    def evolve(y) -> float:
        return scipy.optimize.differential_evolution(
            misfit, FIT_BOUNDS, (y,), vectorized=True, updating="deferred", rng=rng
        ).fun

    @jax.jit
    def fit_all(data, budget):
        def fit(y, key):
            return gdsjax.minimize(misfit, FIT_BOUNDS, (y,), restarts=1, max_evals=budget, key=key)

        return jax.vmap(fit)(data, jnp.arange(FITS)).fun

    values, theirs = timed(lambda: np.array([evolve(y) for y in data]))
    success = np.mean(values <= good)
    rows = [["SciPy DE", f"{success:.1%}", f"{theirs:.2f}", ""]]
    for budget in FIT_BUDGETS:
        share = np.mean(fit_all(data, budget) <= good)
        (ours,) = best_times(functools.partial(fit_all, data, budget), repeats=3)
        rows.append([f"gdsjax, {budget}", f"{share:.1%}", f"{ours:.3f}", f"{theirs / ours:.0f}×"])
        if share >= success:
            break
    print_table([f"{FITS} fits", "success", "seconds", "lead"], rows)


if __name__ == "__main__":
    use_float64()
    parts = {part.__name__: part for part in (rate, gds, fits)}
    for name in sys.argv[1:] or parts:
        parts[name]()
