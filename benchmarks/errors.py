"""`least_squares` against NIST's certified errors, and the time of a profile.

python -m benchmarks.errors [FOLDER]    # with NIST's .dat files; without it, only the profile
"""

import functools
import sys
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import gdsjax
from benchmarks.common import best_times, in_parallel, print_table, use_float64
from benchmarks.problems import nist
from benchmarks.speed import FIT_BOUNDS, FIT_TIMES

DIGITS = 4
VALUES = 50


def digits(fit: nist.Fit) -> float:
    """Of the worst error. Parameters are matched by size, since terms can swap or change sign."""
    with warnings.catch_warnings(action="ignore", category=gdsjax.GdsjaxWarning):
        found = gdsjax.least_squares(
            functools.partial(fit.residuals, jnp), fit.bounds, progress=False
        )
    values, errors = fit.certified.T
    _, order = linear_sum_assignment(np.abs(np.log(np.abs(values[:, None] / np.asarray(found.x)))))
    with np.errstate(divide="ignore"):
        return float(-np.log10(np.abs(np.asarray(found.stderr)[order] / errors - 1).max()))


def certified(folder: str) -> None:
    fits = [nist.read(path) for path in sorted(Path(folder).glob("*.dat"))]
    found = np.array(in_parallel(digits, fits))
    short = [f"{fit.name} ({d:.1f})" for fit, d in zip(fits, found, strict=True) if not d >= DIGITS]
    row = [np.sum(found >= DIGITS), f"{np.nanmedian(found):.1f}", ", ".join(short)]
    print_table([f"agree to {DIGITS} digits", "median digits", "the others"], [row])


def profile() -> None:
    def wave(p):
        return p[0] * jnp.exp(-p[1] * FIT_TIMES) * jnp.cos(p[2] * FIT_TIMES)

    data = wave([2, 0.5, 7]) + 0.05 * np.random.default_rng(0).normal(size=len(FIT_TIMES))

    def misfit(p):
        return jnp.sum((wave(p) - data) ** 2)

    result, values = gdsjax.minimize(misfit, FIT_BOUNDS), np.linspace(0.05, 1.5, VALUES)

    def together():
        return gdsjax.profile(misfit, FIT_BOUNDS, result, 1, values=values).fun

    def apart():
        return [gdsjax.minimize(misfit, [FIT_BOUNDS[0], (v, v), FIT_BOUNDS[2]]).fun for v in values]

    one, many = best_times(together, apart)
    excess = np.max(together() - np.array(apart()))
    row = [f"{1000 * one:.0f}", f"{1000 * many:.0f}", f"{one / many:.2f}", f"{excess:.0e}"]
    print_table(["profile, ms", f"{VALUES} calls, ms", "ratio", "worst excess"], [row])


if __name__ == "__main__":
    use_float64()
    profile()
    if sys.argv[1:]:
        certified(sys.argv[1])
