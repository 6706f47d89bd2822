"""NIST's 27 nonlinear regressions, with no starting guess and 10**5 n evaluations.

python -m benchmarks.nist FOLDER    # holds the .dat files of NIST's Statistical Reference Datasets
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import in_parallel, print_solved
from benchmarks.problems.nist import Fit, read

KEYS = range(3)


def ours(fit: Fit) -> list[int | None]:
    """The evaluations that each key needs, or None."""

    def squares(b):
        return fit.squares(jnp, b)

    results = (
        gdsjax.minimize(
            squares, fit.bounds, max_evals=fit.budget, target=fit.target, key=key, progress=False
        )
        for key in KEYS
    )
    return [result.nfev if result.success else None for result in results]


def evolution(fit: Fit, key: int) -> int | None:
    """SciPy's differential evolution, started again whenever it converges."""
    rng, spent, best = np.random.default_rng(key), 0, np.inf

    def squares(b):
        nonlocal spent, best
        values = np.nan_to_num(fit.squares(np, b[..., None]), nan=1e100).clip(max=1e100)
        spent, best = spent + values.size, min(best, values.min())
        return values

    def over(intermediate_result=None):
        return best <= fit.target or spent >= fit.budget

    with np.errstate(all="ignore"):
        while not over():
            scipy.optimize.differential_evolution(
                squares,
                fit.bounds,
                maxiter=10**9,
                tol=1e-9,
                callback=over,
                polish=False,
                vectorized=True,
                updating="deferred",
                rng=rng,
            )
    return spent if best <= fit.target else None


def both(fit: Fit) -> list[int | None]:
    return [*ours(fit), *(evolution(fit, key) for key in KEYS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    fits = [read(path) for path in sorted(parser.parse_args().folder.glob("*.dat"))]
    if not fits:
        parser.error("the folder holds no .dat files")
    print_solved([fit.name for fit in fits], KEYS, in_parallel(both, fits))


if __name__ == "__main__":
    main()
