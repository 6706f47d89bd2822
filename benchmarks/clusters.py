"""Lennard-Jones clusters: the evaluations until the published energy, within 10**8.

python -m benchmarks.clusters [--atoms 13 19 26 38] [--keys 3]
"""

import argparse

import gdsjax
from benchmarks.common import print_table, timed, use_float64
from benchmarks.problems.functions import cluster_problem

BUDGET = 10**8
TOLERANCE = 1e-6  # the published energies have six decimals


def row(atoms: int, key: int) -> list:
    problem = cluster_problem(atoms)
    target = problem.minimum + TOLERANCE
    result, seconds = timed(
        lambda: gdsjax.minimize(
            problem.fun, problem.bounds, max_evals=BUDGET, target=target, key=key, progress=False
        )
    )
    return [atoms, key, f"{result.fun:.6f}", problem.minimum, f"{result.nfev:,}", f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--atoms", type=int, nargs="+", default=[13, 19, 26, 38])
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    use_float64()
    rows = (row(atoms, key) for atoms in options.atoms for key in range(options.keys))
    print_table(["atoms", "key", "found", "published", "evaluations", "seconds"], rows)


if __name__ == "__main__":
    main()
