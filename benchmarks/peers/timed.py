"""The runners of the race. Each turns a problem into `run(key, target) -> best value`."""

import contextlib
import functools
import time

import jax
import jax.numpy as jnp
import mutax
import numpy as np
import scipy.optimize
from evosax.algorithms import CMA_ES
from fcmaes import bitecpp

import gdsjax
from benchmarks.common import best_times
from benchmarks.problems.coco import FinishedError
from benchmarks.problems.functions import Problem

EVALS_PER_VARIABLE = 100_000  # the most in one run, which is gdsjax's default
BITEOPT_EVALS_PER_VARIABLE = 20_000
STALLED = 1e-8  # a population whose values are this close has found its minimum
TRIAL_GENERATIONS = 5
CMA_FIRST_STEP = 0.2  # of the box


def ours(problem: Problem, seconds: float, method: str = "adaptive"):
    solve = functools.partial(gdsjax.minimize, problem.fun, problem.bounds, problem.args)
    solve(method=method, key=10**6, progress=False)  # it compiles the turns that a run comes to
    return lambda key, target: solve(method=method, target=target, key=key, progress=False).fun


def ours_under_jit(problem: Problem, seconds: float, method: str = "adaptive"):
    """As the JAX peers are run. A plain call traces `fun` every time, in case it has changed."""
    solve = functools.partial(gdsjax.minimize, problem.fun, problem.bounds, method=method)
    run = jax.jit(lambda key, target, args: solve(args, target=target, key=key).fun)
    return lambda key, target: run(key, target, problem.args)


def evosax_loop(problem: Problem, population: int):
    """CMA-ES on the box scaled to [0, 1], as one compiled loop that also ends on stalling."""
    n = len(problem.bounds)
    low, width = problem.bounds[:, 0], np.ptp(problem.bounds, axis=1)
    strategy = CMA_ES(population_size=population, solution=jnp.zeros(n))
    params = strategy.default_params.replace(std_init=CMA_FIRST_STEP)

    @jax.jit
    def run(seed, target, generations, args):
        def going(carry):
            _, state, spread = carry
            unfinished = (state.best_fitness > target) & (spread > STALLED)
            return unfinished & (state.generation_counter < generations)

        def generation(carry):
            key, ask_key, tell_key = jax.random.split(carry[0], 3)
            points, state = strategy.ask(ask_key, carry[1], params)
            values = problem.fun(low + width * points, *args)
            return key, strategy.tell(tell_key, points, values, state, params)[0], jnp.ptp(values)

        key, mean_key, init_key = jax.random.split(jax.random.key(seed), 3)
        mean = jax.random.uniform(mean_key, (n,), minval=0.1, maxval=0.9)
        state = strategy.init(init_key, mean, params)
        state = jax.lax.while_loop(going, generation, (key, state, jnp.inf))[1]
        return state.best_fitness, state.generation_counter * population

    return run


def _generations(seconds: float, trial) -> int:
    """A compiled loop cannot watch the clock, so its time cap becomes a count of generations."""
    return max(int(TRIAL_GENERATIONS * seconds / best_times(trial, repeats=1)[0]), 1)


def evosax_cma(problem: Problem, seconds: float, population: int):
    run = evosax_loop(problem, population)
    affordable = _generations(seconds, lambda: run(0, -np.inf, TRIAL_GENERATIONS, problem.args))
    generations = min(EVALS_PER_VARIABLE * len(problem.bounds) // population, affordable)
    return lambda key, target: run(key, target, generations, problem.args)[0]


def mutax_evolution(problem: Problem, seconds: float):
    """It has no target, so it stops on convergence; then its BFGS polishes with JAX's gradient."""

    @functools.partial(jax.jit, static_argnames=("maxiter", "polish"))
    def run(seed, args, maxiter, polish=True):
        return mutax.differential_evolution(
            lambda x: problem.fun(x.T, *args) - problem.minimum,
            jnp.asarray(problem.bounds),
            key=jax.random.key(seed),
            maxiter=maxiter,
            atol=1e-6,
            polish=polish,
            vectorized=True,
            updating="deferred",
        ).fun

    generations = _generations(seconds, lambda: run(0, problem.args, TRIAL_GENERATIONS, False))
    return lambda key, target: run(key, problem.args, generations) + problem.minimum


def _from_python(search):
    """A runner that calls NumPy, and is left as soon as the target or the time is reached."""

    def runner(problem: Problem, seconds: float):
        def run(key: int, target: float) -> float:
            best, deadline = np.inf, time.perf_counter() + seconds

            def objective(x):
                nonlocal best
                if best <= target or time.perf_counter() > deadline:
                    raise FinishedError
                values = problem.fun(x.T, *problem.args)
                best = min(best, values.min() if x.ndim > 1 else values)
                return values

            with contextlib.suppress(FinishedError), np.errstate(all="ignore"):
                search(objective, problem, np.random.default_rng(key))
            return best

        return run

    return runner


@_from_python
def annealing(objective, problem: Problem, rng):
    scipy.optimize.dual_annealing(objective, problem.bounds, rng=rng)


@_from_python
def scipy_evolution(objective, problem: Problem, rng):
    scipy.optimize.differential_evolution(
        objective, problem.bounds, vectorized=True, updating="deferred", rng=rng
    )


def biteopt(problem: Problem, seconds: float):
    def run(key: int, target: float) -> float:
        with np.errstate(all="ignore"):
            return bitecpp.minimize(
                lambda x: problem.fun(x, *problem.args),
                scipy.optimize.Bounds(*problem.bounds.T),
                max_evaluations=BITEOPT_EVALS_PER_VARIABLE * len(problem.bounds),
                stop_fitness=target,
                rg=np.random.default_rng(key),
            ).fun

    return run


RUNNERS = {
    "evosax 16": functools.partial(evosax_cma, population=16),
    "evosax 128": functools.partial(evosax_cma, population=128),
    "mutax": mutax_evolution,
    "dual_annealing": annealing,
    "SciPy DE": scipy_evolution,
    "BiteOpt": biteopt,
}
