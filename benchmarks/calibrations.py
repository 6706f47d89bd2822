"""Published ODE calibrations in a minute, compilation included, beside restarts of L-BFGS-B.

python -m benchmarks.calibrations FOLDER [--keys 5] [--models Crauste Boehm Elowitz]

FOLDER holds the PEtab benchmark collection's folder for each model. Both runners stop once they are
within 0.05 of the best known value, and each run has a process and a core of its own.
"""

import argparse
import contextlib
import time
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import on_own_cores, print_table, timed
from benchmarks.problems.calibrations import SYSTEMS, calibration

SECONDS, CLOSE = 60, 0.05
FAILED = 1e100  # L-BFGS-B needs a number where the solver has none


def ours(problem, key: int) -> float:
    options = {"target": problem.minimum + CLOSE, "max_time": SECONDS, "progress": False}
    return float(gdsjax.minimize(problem.fun, problem.bounds, key=key, **options).fun)


def restarts(problem, key: int) -> float:
    deadline, best = time.perf_counter() + SECONDS, np.inf
    both, rng = jax.jit(jax.value_and_grad(problem.fun)), np.random.default_rng(key)

    def objective(x):
        nonlocal best
        if best <= problem.minimum + CLOSE or time.perf_counter() > deadline:
            raise TimeoutError
        value, gradient = map(np.array, both(x))
        best = np.fmin(best, value)
        return np.nan_to_num(value, nan=FAILED, posinf=FAILED), np.nan_to_num(gradient)

    with contextlib.suppress(TimeoutError):
        while True:
            start = rng.uniform(*problem.bounds.T)
            scipy.optimize.minimize(objective, start, jac=True, bounds=problem.bounds)
    return float(best)


def run(runner, name: str, folder: Path, key: int) -> str:
    problem, _ = calibration(name, folder)
    value, seconds = timed(lambda: runner(problem, key))
    return f"{seconds:.0f} s" if value <= problem.minimum + CLOSE else f"({value:.5g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--models", nargs="+", default=["Crauste", "Boehm"], choices=SYSTEMS)
    options = parser.parse_args()

    keys, runners = range(options.keys), (ours, restarts)
    jobs = [(r, m, options.folder, key) for m in options.models for r in runners for key in keys]
    cells = np.reshape(on_own_cores(run, jobs), (len(options.models), len(runners), -1))
    rows = [
        [name, SYSTEMS[name].best, *map(", ".join, pair)]
        for name, pair in zip(options.models, cells, strict=True)
    ]
    print_table(["time to the best, or (the value reached)", "best", "gdsjax", "L-BFGS-B"], rows)


if __name__ == "__main__":
    main()
