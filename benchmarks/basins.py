"""How often the plain call is right where the best basin is small, or the gradient misleads.

python -m benchmarks.basins [held-out] [tuning] [misleading] [predators] [coating] [batch]
    [--keys 20]
"""

import argparse
import statistics
import warnings

import jax
import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table, timed, use_float64
from benchmarks.problems import basins
from benchmarks.problems.basins import Case

GROUPS = {
    "held-out": basins.HELD_OUT,
    "tuning": basins.TUNING,
    "misleading": basins.MISLEADING,
    "predators": {"Lotka-Volterra by Diffrax": basins.lotka_volterra},
}
COATING_SECONDS, BATCH_ROWS = 20, 200


def solve(case: Case, **options):
    call = gdsjax.least_squares if case.is_fit else gdsjax.minimize
    return call(case.fun, case.bounds, **(case.options or {}), **options)


def is_right(case: Case, values) -> np.ndarray:
    return np.asarray(values) <= case.minimum + case.room * max(abs(case.minimum), 1)


def _row(job: tuple) -> list:
    group, name, keys = job
    case = GROUPS[group][name]()
    warnings.simplefilter("ignore")
    results, seconds = zip(
        *(timed(lambda k=k: solve(case, key=k)) for k in range(keys)), strict=True
    )
    right = is_right(case, [result.fun for result in results])
    counts = zip(*((r.hits[0], r.smallest_basin, r.nfev) for r in results), strict=True)
    hits, basin, evaluations = (statistics.median_low(map(float, count)) for count in counts)
    figures = [f"{hits:.0f}", f"{basin:.2%}", f"{evaluations:,.0f}"]
    return [name, int(right.sum()), *figures, f"{statistics.median(seconds):.2f}"]


def table(group: str, keys: int) -> None:
    rows = in_parallel(_row, [(group, name, keys) for name in GROUPS[group]])
    header = [group, f"right, of {keys}", "hits", "smallest_basin", "evaluations", "warm seconds"]
    print_table(header, rows)
    print(f"Right in {sum(row[1] for row in rows)} of {keys * len(rows)} runs.")


def coating() -> None:
    case, calls = basins.coating(), [{}, {"restarts": 256}, {"method": "gradient"}]
    values = [solve(case, max_time=COATING_SECONDS, **call).fun for call in calls]
    print_table(["the plain call", "restarts=256", '"gradient"'], [[f"{v:.3g}" for v in values]])


def batch() -> None:
    """Each row has a key of its own."""

    def row(name: str, case: Case) -> list:
        run = gdsjax.batch(lambda key: solve(case, key=key).fun, progress=False)
        run(keys[:2])
        values, seconds = timed(lambda: run(keys))
        return [name, f"{is_right(case, values).mean():.1%}", f"{1000 * seconds / len(keys):.1f}"]

    keys = jax.random.split(jax.random.key(0), BATCH_ROWS)
    cases = {name: make() for name, make in list(basins.TUNING.items())[-3:]}
    print_table(["in batch", "right", "ms a row"], (row(*pair) for pair in cases.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["held-out"])
    parser.add_argument("--keys", type=int, default=20)
    arguments = parser.parse_args()
    use_float64()
    for part in arguments.parts:
        if part in GROUPS:
            table(part, arguments.keys)
        else:
            {"coating": coating, "batch": batch}[part]()
