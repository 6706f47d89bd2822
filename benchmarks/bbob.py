"""The share of COCO's 51 targets reached on the 24 BBOB functions, beside the recorded peers.

python -m benchmarks.bbob [--cells 10:1e4 20:1e4] [--tuning] [--parts]
"""

import argparse
import functools
from collections import defaultdict

import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table, save_figure
from benchmarks.peers.recorded import PEERS, RECORDS
from benchmarks.problems import coco
from benchmarks.problems.coco import Run

CELLS = ("10:1e3", "10:1e4", "10:1e5", "20:1e4", "2:1e3", "2:1e4", "5:1e3", "5:1e4", "40:1e3")
PARTS = ("explore", "learn", "smooth", "cooperate", "trade", "evolve")
METHODS = {
    "gdsjax": "adaptive",
    "gds": "gds",
    **{f"without {part}": gdsjax.Adaptive(**{part: False}) for part in PARTS},
}
PLOTTED = {"bbob": [(10, 10**5)]}


def run_ours(run: Run) -> np.ndarray:
    recorder = coco.bbob_recorder(run)
    gdsjax.minimize(
        gdsjax.blackbox(recorder.many, vectorized=True),
        [coco.BOX] * run.n,
        method=METHODS[run.solver],
        max_evals=recorder.cap,
        target=coco.SOLVED,
        key=100 * run.function + run.instance,
        progress=False,
    )
    return recorder.errors()


def our_errors(solver: str, n: int, budget: int, instances) -> np.ndarray:
    """As `(functions, instances, marks)`."""
    runs = [Run(solver, n, budget, f, i) for f in coco.FUNCTIONS for i in instances]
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
        return "not run"
    final = errors[..., -1]
    return f"{coco.score(final.ravel()):.3f} ({(np.median(final, 1) <= coco.SOLVED).sum()})"


def plot(name: str, cells: dict) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.5 + 4 * len(cells), 3.8), layout="constrained")
    row = figure.subplots(1, len(cells), sharey=True, squeeze=False)[0]
    for ax, ((n, budget), solvers) in zip(row, cells.items(), strict=True):
        for solver, errors in solvers.items():
            shares = [coco.score(at.ravel()) for at in np.moveaxis(errors, -1, 0)]
            style = {"color": "black", "linewidth": 2.5} if solver == "gdsjax" else {}
            ax.semilogx(coco.marks(budget)[: len(shares)], shares, label=solver, **style)
        ax.set(title=f"BBOB, n = {n}", xlabel="evaluations / n", xlim=(10, budget), ylim=(0, 1))
        ax.grid(alpha=0.3)
    row[0].set_ylabel("share of targets reached")
    row[0].legend(fontsize=8)
    save_figure(figure, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", nargs="+", default=CELLS, help="n:evaluations per variable")
    parser.add_argument("--tuning", action="store_true", help="instances 1 to 5, with no peers")
    parser.add_argument("--parts", action="store_true", help="switch off each part in turn")
    options = parser.parse_args()
    cells = [tuple(int(float(part)) for part in cell.split(":")) for cell in options.cells]
    instances = coco.TUNING_INSTANCES if options.tuning else coco.REPORT_INSTANCES
    ours = list(METHODS) if options.parts else ["gdsjax"]
    peers = [] if options.tuning or options.parts else list(PEERS)
    results = {}

    def row(cell: tuple[int, int]) -> list:
        errors = {solver: our_errors(solver, *cell, instances) for solver in ours}
        results[cell] = errors | (peer_errors(*cell) if peers else {})
        return [cell[0], f"{cell[1]:,}", *(summary(results[cell].get(s)) for s in ours + peers)]

    print_table(["n", "evaluations / n", *ours, *peers], map(row, cells))
    for cell, errors in results.items():
        medians = np.median(errors["gdsjax"][..., -1], 1)
        unsolved = [f"f{f + 1} {e:.0e}" for f, e in enumerate(medians) if e > coco.SOLVED]
        print(f"Median errors left at {cell}: {', '.join(unsolved) or 'none'}")
    for name, wanted in PLOTTED.items():
        if peers and all(cell in results for cell in wanted):
            plot(name, {cell: results[cell] for cell in wanted})


if __name__ == "__main__":
    main()
