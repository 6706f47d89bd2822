"""A thousand fits with `batch` and no setting, beside Optimistix and a loop over SciPy.

python -m benchmarks.many [held-out] [tuning] [scaling]

A fit is right if it is as good as the minimum beside the true parameters, within 0.1%.
"""

import functools
import statistics
import sys
import tempfile
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import best_times, in_new_process, print_table, timed, use_float64
from benchmarks.problems.families import HELD_OUT, TUNING, Family

PROBLEMS, SAMPLED = 1000, 25  # SciPy's time, and the error bars, are from the first few
RIGHT, WANTED = 1.001, 0.99
STARTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
MOST_STEPS, TOLERANCE = 50, 1e-6


def ours(family: Family):
    def solve(data):
        fit = gdsjax.least_squares(family.residuals, family.bounds, (data,))
        return fit.fun, fit.x, fit.stderr, fit.nfev

    return gdsjax.batch(solve, progress=False)


def descend(family: Family, start, data):
    """Optimistix has no bounds, so a sine keeps each variable within its own."""
    import optimistix as optx

    low, high = np.transpose(family.bounds)

    def residuals(angles, data):
        return family.residuals(low + (high - low) * (1 + jnp.sin(angles)) / 2, data)

    solver = optx.LevenbergMarquardt(TOLERANCE, TOLERANCE)
    angles = jnp.arcsin(jnp.clip(2 * (start - low) / (high - low) - 1, -1, 1))
    found = optx.least_squares(residuals, solver, angles, data, max_steps=MOST_STEPS, throw=False)
    return jnp.nan_to_num(jnp.sum(residuals(found.value, data) ** 2), nan=np.inf)


def optimistix(family: Family, data, good) -> tuple[int, float, float, float]:
    """The fewest starts that get 99% right, the share right, the warm time and the first."""
    shape = (PROBLEMS, max(STARTS), len(family.bounds))
    starts = np.random.default_rng(0).uniform(*np.transpose(family.bounds), shape)
    one_start = jax.jit(jax.vmap(functools.partial(descend, family)))
    right = np.zeros(PROBLEMS, bool)
    for count in range(1, max(STARTS) + 1):
        # Only those that are still wrong need another start. Few sizes keep the compiling short.
        wrong = np.flatnonzero(~right)
        for part in np.resize(wrong, (-(-len(wrong) // 50), 50)):
            right[part] |= one_start(starts[part, count - 1], data[part]) <= good[part]
        if count in STARTS and right.mean() >= WANTED:
            break
    several = jax.vmap(functools.partial(descend, family), (0, None))
    run = jax.jit(jax.vmap(lambda starts, data: several(starts, data).min()))
    compiled, compiling = timed(lambda: run.lower(starts[:, :count], data).compile())
    values, warm = timed(lambda: compiled(starts[:, :count], data))
    return count, np.mean(values <= good), warm, compiling + warm


def scipy_seconds(family: Family, data, good) -> float:
    """For restarts that are told the answer, scaled to all the problems."""
    residuals, jacobian = jax.jit(family.residuals), jax.jit(jax.jacfwd(family.residuals))
    bounds, rng = np.transpose(family.bounds), np.random.default_rng(0)
    jax.block_until_ready((residuals(bounds[1], data[0]), jacobian(bounds[1], data[0])))

    def fit(y, level):
        for _ in range(max(STARTS)):
            start = rng.uniform(*bounds)
            found = scipy.optimize.least_squares(residuals, start, jacobian, bounds, args=(y,))
            if 2 * found.cost <= level:
                return

    return timed(lambda: [*map(fit, data[:SAMPLED], good)])[1] * PROBLEMS / SAMPLED


def worst_error_bar(family: Family, data, x, stderr) -> float:
    """Against `curve_fit`'s at the same point, for the fits that no bound holds."""
    residuals, gaps = jax.jit(family.residuals), []
    for y, point, errors in zip(data[:SAMPLED], x, stderr, strict=False):
        if np.isfinite(errors).all():
            model = lambda _, *p, y=y: residuals(np.array(p), y)  # noqa: E731
            covariance = scipy.optimize.curve_fit(model, y, 0 * y, point)[1]
            gaps.append(np.abs(errors / np.diag(covariance) ** 0.5 - 1).max())
    return max(gaps)


def good_values(family: Family, truth, data):
    return RIGHT * np.asarray(jax.jit(jax.vmap(functools.partial(descend, family)))(truth, data))


def race(families: list[Family]) -> None:
    leads = []

    def row(family: Family) -> list:
        truth, data = family.simulated(PROBLEMS)
        (values, x, stderr, _), first = timed(lambda: ours(family)(data))
        (warm,) = best_times(lambda: ours(family)(data), repeats=1)
        good = good_values(family, truth, data)
        starts, share, their_warm, their_first = optimistix(family, data, good)
        leads.append((their_warm / warm, their_first / first))
        return [
            family.name,
            f"{np.mean(values <= good):.1%}",
            f"{worst_error_bar(family, data, x, stderr):.2%}",
            f"{warm:.2f}",
            f"{first:.1f}",
            starts,
            f"{share:.1%}",
            f"{their_warm:.2f}",
            f"{their_first:.1f}",
            f"{scipy_seconds(family, data, good):.0f}",
        ]

    header = [
        "1000 fits",
        "right",
        "error bars off by",
        "warm, s",
        "first, s",
        "Optimistix: starts",
    ]
    print_table([*header, "right", "warm, s", "first, s", "SciPy, s"], map(row, families))
    warm, first = map(statistics.geometric_mean, zip(*leads, strict=True))
    print(f"Lead over Optimistix, as a geometric mean: {warm:.1f}× warm, {first:.1f}× at first")


def _warm_seconds() -> float:
    data = HELD_OUT[0].simulated(PROBLEMS)[1]
    return best_times(lambda: ours(HELD_OUT[0])(data), repeats=3)[0]


def scaling() -> None:
    one, two = (in_new_process(_warm_seconds, cores=cores) for cores in (1, 2))
    family = HELD_OUT[2]
    data = family.simulated(PROBLEMS)[1]
    spoiled = data.copy()
    spoiled[:25], spoiled[25:50] = 0, np.nan
    with warnings.catch_warnings(action="ignore"):
        clean, bad = best_times(lambda: ours(family)(data), lambda: ours(family)(spoiled))
    with tempfile.NamedTemporaryFile() as file:
        large = np.memmap(file, float, "w+", shape=(100 * PROBLEMS, data.shape[1]))
        large[:] = np.tile(data, (100, 1))
        tracemalloc.start()
        results, seconds = timed(lambda: ours(family)(large))
        extra = tracemalloc.get_traced_memory()[1] - sum(array.nbytes for array in results)
    rows = [
        ["Two cores over one", f"{one / two:.2f}×"],
        ["Time with 5% of the rows zero or NaN, over that without", f"{bad / clean:.2f}×"],
        ["Time for 100,000 rows of a memory map, over that for 1000", f"{seconds / clean:.0f}×"],
        ["Python's peak memory beyond the results, for those 40 MB", f"{extra / 1e6:.1f} MB"],
    ]
    print_table(["measure", "ratio"], rows)


if __name__ == "__main__":
    use_float64()
    parts = {"held-out": lambda: race(HELD_OUT), "tuning": lambda: race(TUNING), "scaling": scaling}
    for word in sys.argv[1:] or ["held-out", "scaling"]:
        parts[word]()
