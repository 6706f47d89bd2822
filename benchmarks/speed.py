"""The rate of evaluations, beside evosax and beside the objective alone.

python -m benchmarks.speed [rate] [gds]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import gdsjax
from benchmarks.common import best_times, in_new_process, print_table, use_float64
from benchmarks.problems.functions import Problem, function_problem

RESTARTS = 256
POPULATIONS = (16, 128, 1024, 8192)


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


if __name__ == "__main__":
    use_float64()
    parts = {part.__name__: part for part in (rate, gds)}
    for name in sys.argv[1:] or parts:
        parts[name]()
