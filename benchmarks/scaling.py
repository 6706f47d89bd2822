"""Cores, devices and size.

python -m benchmarks.scaling [hardware size]
"""

import contextlib
import functools
import os
import sys

import jax

from benchmarks.common import (
    best_times,
    in_new_process,
    peak_megabytes,
    print_table,
    timed,
    use_float64,
)
from benchmarks.problems.functions import function_problem
from benchmarks.speed import RESTARTS, solve

COSTLY_STEPS = (2000, 20_000)  # only the second makes an iteration worth splitting among the cores


def costly(steps: int, x, shift):
    """Stands for a simulation: many small steps, one after another."""
    state = jax.lax.fori_loop(0, steps, lambda _, y: 0.99 * y + jax.numpy.tanh(x - y), shift)
    return (state**2).sum()


def measure(n: int, count: int, budget: int) -> tuple[float, float]:
    """Million evaluations a second on Rosenbrock's function, and the peak memory."""
    run = functools.partial(solve, function_problem("Rosenbrock", n), restarts=count)
    run(target=1e300)
    result, seconds = timed(lambda: run(max_evals=budget))
    return result.nfev / seconds / 1e6, peak_megabytes()


def on_cores(cores: list[int], call):
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)
    return call()


def speedups() -> list[list[str]]:
    """The same process takes turns on one core and on two, so that drift hits both alike."""
    cores, cheap = sorted(os.sched_getaffinity(0)), function_problem("Rosenbrock", 10)
    cases = {
        f"adaptive, {RESTARTS} restarts": (cheap, "adaptive", RESTARTS, 1e7),
        f"gds, {RESTARTS} restarts": (cheap, "gds", RESTARTS, 1.5e8),
        "adaptive, 4 restarts": (cheap, "adaptive", 4, 5e5),
    }
    for steps in COSTLY_STEPS:
        slow = cheap._replace(fun=functools.partial(costly, steps))
        cases[f"adaptive, 4 restarts, {steps:,} steps"] = (slow, "adaptive", 4, 2e3)
    rows = []
    for name, (problem, method, count, budget) in cases.items():
        run = functools.partial(solve, problem, method=method, restarts=count, max_evals=budget)
        calls = [(cores[:1], run), (cores[:2], run)]
        if count == RESTARTS:
            calls.append((cores[:2], functools.partial(run, devices=jax.devices())))
        one, *more = best_times(*(functools.partial(on_cores, *call) for call in calls))
        gains = [f"{one / seconds:.2f}×" for seconds in more] + [""] * (3 - len(calls))
        rows.append([name, f"{budget:.1e}", f"{budget / one / 1e6:.3g}", *gains])
    return rows


def hardware() -> None:
    header = ["run", "evaluations", "one core, million a second", "two cores", "two devices"]
    print_table(header, in_new_process(speedups, devices=2))


def sizes_table(cases) -> None:
    def row(case: tuple[int, int, int]) -> list:
        n, count, budget = case
        rate, peak = in_new_process(measure, *case)
        return [n, count, f"{budget:.0e}", f"{rate:.3g}", f"{1e3 / rate / n:.1f}", f"{peak:.0f}"]

    header = ["n", "restarts", "evaluations", "million a second", "ns / n", "peak MB"]
    print_table(header, map(row, cases))


def size() -> None:
    larger = [(10, 10 * RESTARTS, 10**7), (10, RESTARTS, 10**8), (100, RESTARTS, 2 * 10**6)]
    sizes_table([*larger, *((n, 4, 4 * 10**5) for n in (250, 1000))])


if __name__ == "__main__":
    use_float64()
    parts = {part.__name__: part for part in (hardware, size)}
    for name in sys.argv[1:] or parts:
        parts[name]()
