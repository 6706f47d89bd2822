"""The whole wait for a one-line call, after the imports, beside pycma with its defaults.

python -m benchmarks.first [calls] [fits] [callback]
"""

import functools
import os
import re
import statistics
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import gdsjax
from benchmarks.common import DOCS, best_times, in_new_process, print_table, timed
from benchmarks.problems.functions import function_problem

NAMES, N, INSTANCE = ("Rosenbrock", "ellipsoid", "Ackley"), 10, 11
SOLVED = 1e-6
SEARCH_ITERATIONS = 2000


def _pycma(fun, bounds, args) -> float:
    import cma

    low, high = bounds.T
    options = {"bounds": [low, high], "seed": 1, "verbose": -9}
    start = np.random.default_rng(0).uniform(low, high)
    return cma.fmin2(fun, start, (high - low)[0] / 4, options, args)[1].result.fbest


def _search(fun, bounds, args) -> float:
    """It has no stopping rule, so it is told the answer."""
    search = gdsjax.Search(bounds)
    state = search.init()
    for _ in range(SEARCH_ITERATIONS):
        values = fun(np.asarray(search.ask(state)), *args)
        state = search.tell(state, values)
        if values.min() <= SOLVED:
            break
    return search.result(state).fun


RUNNERS = {
    "pycma": _pycma,
    "default": lambda *problem: gdsjax.minimize(*problem, progress=False).fun,
    '"gradient"': lambda *problem: gdsjax.minimize(*problem, method="gradient", progress=False).fun,
    "black box": lambda fun, *rest: (
        gdsjax.minimize(gdsjax.blackbox(fun), *rest, progress=False).fun
    ),
    "Search": _search,
}


def _in_order(runner: str, names: tuple[str, ...], cache: str) -> list[tuple[float, bool]]:
    import cma  # noqa: F401

    os.environ["GDSJAX_CACHE_DIR"] = cache
    problems = (function_problem(name, N, INSTANCE)[1:4] for name in names)
    with warnings.catch_warnings(action="ignore"):
        runs = [timed(lambda p=problem: float(RUNNERS[runner](*p))) for problem in problems]
    return [(seconds, value <= SOLVED) for value, seconds in runs]


def calls() -> None:
    """Each function is in turn the first on a machine, the first in a process, and the second."""

    def runs(runner: str) -> np.ndarray:
        rounds = []
        for name, other in zip(NAMES, np.roll(NAMES, 1), strict=True):
            with tempfile.TemporaryDirectory() as cache:
                cold = in_new_process(_in_order, runner, (name,), cache)
                rounds.append(cold + in_new_process(_in_order, runner, (name, other), cache))
        return np.array(rounds)

    found = {runner: runs(runner) for runner in RUNNERS}
    theirs = found["pycma"][..., 0].mean()
    rows = [
        [
            runner,
            *(f"{t:.2f} ({t / theirs:.1f}×)" for t in table[..., 0].mean(0)),
            f"{table[:, 0, 1].sum():.0f} of {len(NAMES)}",
        ]
        for runner, table in found.items()
    ]
    print_table(["seconds", "first on a machine", "new process", "new function", "solved"], rows)


def _lengths() -> float:
    def fit(count: int):
        times = np.linspace(0, 4, count)
        data = 2 * np.exp(-0.5 * times) * np.cos(7 * times)
        data += 0.05 * np.random.default_rng(count).normal(size=count)
        return gdsjax.least_squares(
            lambda p: p[0] * jnp.exp(-p[1] * times) * jnp.cos(p[2] * times) - data,
            [(0, 5), (0, 3), (0, 20)],
            progress=False,
        ).x

    return statistics.median([timed(lambda m=m: fit(m))[1] for m in range(100, 106)][1:])


def _readme() -> float:
    os.environ["GDSJAX_CACHE_DIR"] = ""
    jax.config.update("jax_enable_x64", False)
    code = re.search(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[1]
    return timed(lambda: exec(code, {"print": repr}))[1]


def fits() -> None:
    row = [f"{in_new_process(part):.2f}" for part in (_lengths, _readme)]
    print_table(["seconds: a fit to data of a new length", "the README's example"], [row])


def callback() -> None:
    """What a callback that does nothing adds to a run of the cheapest black box."""
    box, bounds = gdsjax.blackbox(lambda x: x @ x), [(-5, 5)] * N

    def row(budget: int | None) -> list[str]:
        run = functools.partial(gdsjax.minimize, box, bounds, max_evals=budget, progress=False)
        without, called = best_times(run, functools.partial(run, callback=lambda _: None))
        return [f"{run().nfev:,}", f"{without:.3f}", f"{called / without:.2f}×"]

    print_table(["evaluations", "seconds", "with an empty callback"], map(row, (None, 100_000)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calls, fits, callback)}
    for word in sys.argv[1:] or parts:
        parts[word]()
