"""The share of COCO's 51 targets reached on the 24 BBOB functions, beside the recorded peers.

python -m benchmarks.bbob [--cells 10:1e4 20:1e4] [--tuning]
"""

import argparse
import functools
from collections import defaultdict

import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table
from benchmarks.peers.recorded import PEERS, RECORDS
from benchmarks.problems import coco
from benchmarks.problems.coco import Run

CELLS = ("10:1e3", "10:1e4", "10:1e5", "20:1e4", "2:1e3", "2:1e4", "5:1e3", "5:1e4", "40:1e3")


def run_ours(run: Run, method="auto") -> np.ndarray:
    recorder = coco.bbob_recorder(run)
    gdsjax.minimize(
        gdsjax.blackbox(recorder.many, vectorized=True),
        [coco.BOX] * run.n,
        method=method,
        max_evals=recorder.cap,
        target=coco.SOLVED,
        key=100 * run.function + run.instance,
        progress=False,
    )
    return recorder.errors()


def our_errors(n: int, budget: int, instances) -> np.ndarray:
    """As `(functions, instances, marks)`."""
    runs = [Run("gdsjax", n, budget, f, i) for f in coco.FUNCTIONS for i in instances]
    return np.reshape(in_parallel(run_ours, runs), (len(coco.FUNCTIONS), len(instances), -1))


@functools.cache
def recorded() -> dict[tuple[str, int, int], np.ndarray]:
    rows = defaultdict(list)
    for run, errors in sorted(coco.read_records(RECORDS), key=lambda record: record[0]):
        rows[run[:3]].append(errors)
    shape = (len(coco.FUNCTIONS), len(coco.REPORT_INSTANCES))
    return {key: np.reshape(e, (*shape, -1)) for key, e in rows.items() if len(e) == np.prod(shape)}


def peer_errors(n: int, budget: int) -> dict[str, np.ndarray]:
    """Each peer's shortest record that covers the budget."""
    found = {}
    for name in PEERS:
        budgets = [b for s, m, b in recorded() if (s, m) == (name, n) and b >= budget]
        if name == "ARRDE":  # it plans by its budget, so a longer record does not serve
            budgets = [b for b in budgets if b == budget]
        if budgets:
            found[name] = recorded()[name, n, min(budgets)][..., : len(coco.marks(budget))]
    return found


def summary(errors: np.ndarray | None) -> str:
    """The score, and in brackets the functions whose median error is at most 1e-8."""
    if errors is None:
        return ""
    final = errors[..., -1]
    return f"{coco.score(final.ravel()):.3f} ({(np.median(final, 1) <= coco.SOLVED).sum()})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", default=CELLS, help="n:evaluations per variable")
    parser.add_argument("--tuning", action="store_true", help="instances 1 to 5, with no peers")
    options = parser.parse_args()
    cells = [tuple(int(float(part)) for part in cell.split(":")) for cell in options.cells]
    instances = coco.TUNING_INSTANCES if options.tuning else coco.REPORT_INSTANCES
    peers = [] if options.tuning else list(PEERS)
    results = {}

    def row(cell: tuple[int, int]) -> list:
        errors = {"gdsjax": our_errors(*cell, instances)}
        results[cell] = errors | (peer_errors(*cell) if peers else {})
        return [
            cell[0],
            f"{cell[1]:,}",
            *(summary(results[cell].get(s)) for s in ("gdsjax", *peers)),
        ]

    print_table(["n", "evaluations / n", "gdsjax", *peers], map(row, cells))
    for cell, errors in results.items():
        medians = np.median(errors["gdsjax"][..., -1], 1)
        unsolved = [f"f{f + 1} {e:.0e}" for f, e in enumerate(medians) if e > coco.SOLVED]
        print(f"Median errors left at {cell}: {', '.join(unsolved) or 'none'}")
    scores = np.array(
        [
            [coco.score(e["gdsjax"][:, i, -1]) for i in range(len(instances))]
            for e in results.values()
        ]
    )
    # The instances are independent draws, each with its own keys.
    error = np.sqrt(scores.var(1, ddof=1).sum() / len(instances)) / len(cells)
    print(f"Mean over the cells {scores.mean():.3f}, with a standard error of {error:.3f}")


if __name__ == "__main__":
    main()
