"""The paper's Tables 2 and 3: median errors of 15 runs on BBOB, beside the published ones.

python -m benchmarks.paper_tables    # writes docs/paper-tables.md

results/paper_published.csv holds the figures of Baeyens, Herreros and Perán (2016).
"""

import csv
import functools

import jax
import numpy as np

import gdsjax
from benchmarks.common import DOCS, in_parallel
from benchmarks.peers import recorded
from benchmarks.problems import coco

BUDGETS = {5: (10**3, 10**4), 10: (10**3, 10**4), 20: (10**4, 10**5), 40: (10**4, 10**5)}
INSTANCES = range(1, 16)
CLOSE = 3
PAGE = """# The paper's tables

Median errors of 15 runs, one on each of BBOB's instances 1 to 15, with COCO's own code in float64.
"GDS" is `method="gds"` with `restarts=1`, and "DIRECT" is `scipy.optimize.direct`. The published
columns are Tables 2 and 3 of Baeyens, Herreros and Perán (2016). A run stops at an error of 1e-8.
`python -m benchmarks.paper_tables` writes this page.

{verdict} Any that is not is in bold.
"""


def recorders(function: int, n: int) -> list[coco.Recorder]:
    budget = BUDGETS[n][-1] // n
    return [coco.bbob_recorder(coco.Run("", n, budget, function, i)) for i in INSTANCES]


@functools.cache
def side_by_side(n: int):
    """`begin(keys)` and `step(states, values)` for all the runs at once."""

    def search(key=0):
        return gdsjax.Search([coco.BOX] * n, method="gds", restarts=1, key=key)

    def asking(state):
        return state, search().ask(state)

    begin = jax.vmap(lambda key: asking(search(key).init()))
    return jax.jit(begin), jax.jit(jax.vmap(lambda *told: asking(search().tell(*told))))


def medians(job: tuple[int, int]) -> np.ndarray:
    """Of GDS and of DIRECT, at each budget."""
    function, n = job
    ours, direct = recorders(function, n), recorders(function, n)
    begin, step = side_by_side(n)
    states, points = begin(100 * function + np.array(INSTANCES))
    while not all(recorder.finished for recorder in ours):
        values = [r.many(xs) for r, xs in zip(ours, np.asarray(points), strict=True)]
        states, points = step(states, np.array(values))
    for recorder in direct:
        recorded.run_peer("direct", recorder, 0)
    errors = [[recorder.errors_at(BUDGETS[n]) for recorder in runs] for runs in (ours, direct)]
    return np.maximum(np.median(errors, 1), coco.SOLVED)


def published() -> dict[tuple[int, ...], list[float]]:
    with (coco.RESULTS / "paper_published.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    return {tuple(map(int, row[:3])): list(map(float, row[3:])) for row in rows}


def main() -> None:
    jobs = [(function, n) for n in BUDGETS for function in coco.FUNCTIONS]
    found, paper = dict(zip(jobs, in_parallel(medians, jobs), strict=True)), published()
    lines, close = [], 0
    for n, budgets in BUDGETS.items():
        names = ("published", "DIRECT", "published")
        header = [name for budget in budgets for name in (f"GDS, {budget:,}", *names)]
        lines += ["", f"## n = {n}", "", f"| f | {' | '.join(header)} |", "|---" * 9 + "|"]
        for function in coco.FUNCTIONS:
            cells = []
            for (gds, direct), budget in zip(found[function, n].T, budgets, strict=True):
                their_gds, their_direct = paper[function, n, budget]
                close += (matches := gds <= CLOSE * their_gds)
                cells.append(f"{gds:.1e}" if matches else f"**{gds:.1e}**")
                cells += [f"{error:.1e}" for error in (their_gds, direct, their_direct)]
            lines.append(f"| {function} | {' | '.join(cells)} |")
    verdict = f"{close} of the {len(paper)} GDS cells are within {CLOSE}× of the paper's or better."
    (DOCS / "paper-tables.md").write_text(PAGE.format(verdict=verdict) + "\n".join(lines) + "\n")
    print(verdict)


if __name__ == "__main__":
    main()
