"""Record the peers' errors on BBOB. They do not depend on the machine, so they are kept.

python -m benchmarks.record_peers    # runs whatever results/bbob_peers.csv lacks: hours, if all
"""

import multiprocessing

import numpy as np

from benchmarks.peers.recorded import RECORDS, run_peer
from benchmarks.problems import coco
from benchmarks.problems.coco import Run

# (n, budget, peers). A peer's run also gives its errors at every smaller budget, except that
# BiteOpt and ARRDE are set up by the budget.
STRONG = ("BIPOP-CMA-ES", "BiteOpt", "differential_evolution")
WEAK = ("direct", "dual_annealing")
PLAN = [
    *((n, 10**3, ["BiteOpt"]) for n in (2, 5, 10, 20)),
    (10, 10**5, STRONG),
    *((n, 10**4, STRONG) for n in (20, 2, 5)),
    (40, 10**3, STRONG),
    *((n, 10**4, WEAK) for n in (10, 2, 5)),
    (40, 10**3, WEAK),
    (20, 10**4, WEAK),
    *((n, 10**3, ["ARRDE"]) for n in (2, 5, 10, 40)),
    *((n, 10**4, ["ARRDE"]) for n in (2, 5, 10, 20)),
]


def record(run: Run) -> tuple[Run, np.ndarray]:
    return run, run_peer(run.solver, coco.bbob_recorder(run), run[1:])


def main() -> None:
    known = {run for run, _ in coco.read_records(RECORDS)}
    planned = (
        Run(name, n, budget, function, instance)
        for n, budget, names in PLAN
        for name in names
        for function in coco.FUNCTIONS
        for instance in coco.REPORT_INSTANCES
    )
    with multiprocessing.Pool() as pool:
        for run, errors in pool.imap_unordered(record, (r for r in planned if r not in known)):
            coco.append_record(RECORDS, run, errors)


if __name__ == "__main__":
    main()
