"""What many restarts buy on BBOB in a fixed count of ticks, with an accelerator's layout.

python -m benchmarks.width
"""

from unittest import mock

import jax
import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table
from benchmarks.problems import coco

N, TICKS, INSTANCE = 5, 320, 11
RESTARTS = (4, 256, 4096)


def outcomes(job: tuple[int, range]) -> list[tuple[float, float]]:
    """The error, and the ticks until the target. Ask and tell take the loop's very steps."""
    restarts, functions = job
    with mock.patch("gdsjax._host.planning.is_accelerator", return_value=True):
        search = gdsjax.Search([coco.BOX] * N, restarts=restarts)
    found = []
    for function in functions:
        recorder = coco.bbob_recorder(coco.Run("gdsjax", N, 10**9, function, INSTANCE))
        state, ticks = search.init(), 0
        while ticks < TICKS and not recorder.finished:
            values = recorder.many(jax.device_get(search.ask(state)))
            state, ticks = search.tell(state, values), ticks + 1
        found.append((recorder.best, ticks if recorder.finished else np.inf))
    return found


def main() -> None:
    halves = [coco.FUNCTIONS[0::2], coco.FUNCTIONS[1::2]]
    results = in_parallel(outcomes, [(count, half) for count in RESTARTS for half in halves])
    errors, ticks = np.reshape(results, (len(RESTARTS), -1, 2)).transpose(2, 0, 1)
    solved = np.isfinite(ticks)
    usual = np.exp(np.log(ticks[:, solved.all(0)]).mean(1))
    rows = [
        [f"{count:,}", f"{coco.score(errors[i]):.3f}", solved[i].sum(), f"{usual[i]:.0f}"]
        for i, count in enumerate(RESTARTS)
    ]
    print_table(["restarts", "score", "solved", "ticks, on the functions that all solve"], rows)


if __name__ == "__main__":
    main()
