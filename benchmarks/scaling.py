"""Cores, devices, restarts, size, slices and workers. Each row runs in a process of its own.

python -m benchmarks.scaling [hardware restarts size slices workers]
"""

import functools
import sys
import time

import jax
import numpy as np

import gdsjax
from benchmarks.common import (
    best_times,
    in_new_process,
    peak_megabytes,
    print_table,
    timed,
    use_float64,
)
from benchmarks.functions import function_problem
from benchmarks.speed import RESTARTS, solve
from gdsjax._run.programs import compiler_options

SLOW_SECONDS = 0.01
COSTLY_STEPS = 2000


def costly(x, shift):
    """Stands for a simulation: many small steps, one after another."""
    state = jax.lax.fori_loop(0, COSTLY_STEPS, lambda _, y: 0.99 * y + jax.numpy.tanh(x - y), shift)
    return (state**2).sum()


def measure(n: int, options: dict, fun=None, repeats: int = 2) -> tuple[float, float]:
    """Million evaluations a second on Rosenbrock's function, and the peak memory."""
    problem = function_problem("Rosenbrock", n)
    problem = problem._replace(fun=fun or problem.fun)
    if jax.device_count() > 1:
        options = options | {"devices": jax.devices()}
    solve(problem, **options, target=1e300)
    runs = [timed(lambda: solve(problem, **options)) for _ in range(repeats)]
    return max(result.nfev / seconds for result, seconds in runs) / 1e6, peak_megabytes()


def hardware() -> None:
    cases = {
        f"adaptive, {RESTARTS} restarts": ({"restarts": RESTARTS, "max_evals": 1e7}, None),
        f"gds, {RESTARTS} restarts": (
            {"restarts": RESTARTS, "max_evals": 4e7, "method": "gds"},
            None,
        ),
        "4 restarts": ({"restarts": 4, "max_evals": 2e6}, None),
        "4 restarts, costly objective": ({"restarts": 4, "max_evals": 2e4}, costly),
    }
    machines = ({"cores": 1}, {"cores": 2}, {"cores": 2, "devices": 2})

    def row(name: str) -> list[str]:
        one, *more = (in_new_process(measure, 10, *cases[name], **m)[0] for m in machines)
        return [name, f"{one:.3g}", *(f"{rate / one:.2f}×" for rate in more)]

    print_table(["run", "one core, million a second", "two cores", "two devices"], map(row, cases))


def sizes_table(cases) -> None:
    def row(case: tuple[int, int, int]) -> list:
        n, count, budget = case
        rate, peak = in_new_process(measure, n, {"restarts": count, "max_evals": budget}, None, 1)
        return [n, count, f"{budget:.0e}", f"{rate:.3g}", f"{1e3 / rate / n:.1f}", f"{peak:.0f}"]

    header = ["n", "restarts", "evaluations", "million a second", "ns / n", "peak MB"]
    print_table(header, map(row, cases))


def restarts() -> None:
    sizes_table((10, count, 10**7) for count in (1, 4, 64, RESTARTS, 1024, 4096))


def size() -> None:
    larger = [(10, 10 * RESTARTS, 10**7), (10, RESTARTS, 10**8), (100, RESTARTS, 10**7)]
    sizes_table([(10, RESTARTS, 10**7), *larger, *((n, 4, 10**6) for n in (250, 500, 1000))])


def slice_cost(count: int) -> float:
    run = functools.partial(solve, function_problem("Rosenbrock", 10), restarts=count)
    whole = jax.jit(lambda key: run(max_evals=1e7, key=key), compiler_options=compiler_options())
    sliced, unsliced = best_times(lambda: run(max_evals=1e7), lambda: whole(0), repeats=4)
    return sliced / unsliced - 1


def slices() -> None:
    rows = ([c, f"{in_new_process(slice_cost, c, cores=1):+.1%}"] for c in (4, RESTARTS))
    print_table(["restarts, one core", "time of slices against one program"], rows)


def workers() -> None:
    def busy(x):
        end = time.process_time() + SLOW_SECONDS
        while time.process_time() < end:
            pass
        return np.sum(x**2)

    def run(count: int):
        fun = gdsjax.blackbox(busy, workers=count)
        return gdsjax.minimize(fun, [(-5, 5)] * 10, max_evals=240, progress=False)

    one, two = best_times(lambda: run(1), lambda: run(2), repeats=2)
    print_table(["two workers against one, on a 10 ms function"], [[f"{one / two:.2f}×"]])


if __name__ == "__main__":
    use_float64()
    parts = {part.__name__: part for part in (hardware, restarts, size, slices, workers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
