"""How the one-line call starts: a black box with no budget and no target, stopped from outside.

python -m benchmarks.stopping
"""

import contextlib

import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table, use_float64
from benchmarks.problems import coco
from benchmarks.problems.coco import Run

EARLY_MARKS = (8, 10)  # of `coco.marks`: 100 n and 316 n


def found_at(result, target: float) -> float:
    reached = np.asarray(result.history.fun) <= target
    return result.history.nfev[reached.argmax()] if reached.any() else np.nan


def _stopped_from_outside(run: Run) -> np.ndarray:
    """The optimiser is told neither the budget nor the target."""
    from benchmarks.peers.recorded import stopping

    recorder = coco.bbob_recorder(run)
    fun = stopping(recorder, recorder.one)
    with contextlib.suppress(coco.FinishedError):
        key = 100 * run.function + run.instance
        gdsjax.minimize(gdsjax.blackbox(fun), [coco.BOX] * run.n, key=key, progress=False)
    return recorder.errors()


def _errors(n: int, budget: int) -> np.ndarray:
    runs = [Run("gdsjax", n, budget, f, i) for f in coco.FUNCTIONS for i in coco.REPORT_INSTANCES]
    return np.array(in_parallel(_stopped_from_outside, runs))


def early() -> None:
    from benchmarks.bbob import peer_errors

    names = ("BIPOP-CMA-ES", "dual_annealing")

    def rows(n: int) -> list[list]:
        every = [_errors(n, 316), *(peer_errors(n, 10**3)[name] for name in names)]
        return [
            [
                n,
                f"{coco.marks(316)[at]:.0f}",
                *(f"{coco.score(e[..., at].ravel()):.3f}" for e in every),
            ]
            for at in EARLY_MARKS
        ]

    table = [row for n in (2, 5, 10) for row in rows(n)]
    print_table(["n", "evaluations / n", "gdsjax", *names], table)


if __name__ == "__main__":
    use_float64()
    early()
