"""The paper's Tables 2 and 3: median errors of 15 runs on BBOB, beside the published ones.

python -m benchmarks.paper_tables [--record]    # writes docs/paper-tables.md

results/paper_published.csv holds the figures of Baeyens, Herreros and Perán (2016), and
results/paper_direct.csv those of SciPy's DIRECT, which `--record` runs again.
"""

import csv
import functools
import sys

import jax
import numpy as np

import gdsjax
from benchmarks.common import DOCS, in_parallel
from benchmarks.peers import recorded
from benchmarks.problems import coco

BUDGETS = {5: (10**3, 10**4), 10: (10**3, 10**4), 20: (10**4, 10**5), 40: (10**4, 10**5)}
INSTANCES = range(1, 16)
CLOSE = 3
DIRECT = coco.RESULTS / "paper_direct.csv"
PAGE = """# The paper's tables

Median errors of 15 runs, one on each of BBOB's instances 1 to 15, with COCO's own code in float64.
"GDS" is `method="gds"` with `restarts=1`, and "DIRECT" is `scipy.optimize.direct`. The published
columns are Tables 2 and 3 of Baeyens, Herreros and Perán (2016). A run stops at an error of 1e-8.
`python -m benchmarks.paper_tables` writes this page. DIRECT is deterministic, so its errors are
kept in a file, and `--record` finds them again.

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


def medians(runs: list[coco.Recorder], n: int) -> np.ndarray:
    return np.maximum(np.median([run.errors_at(BUDGETS[n]) for run in runs], 0), coco.SOLVED)


def gds_medians(job: tuple[int, int]) -> np.ndarray:
    function, n = job
    runs, (begin, step) = recorders(function, n), side_by_side(n)
    states, points = begin(100 * function + np.array(INSTANCES))
    while not all(run.finished for run in runs):
        values = [run.many(xs) for run, xs in zip(runs, np.asarray(points), strict=True)]
        states, points = step(states, np.array(values))
    return medians(runs, n)


def direct_row(job: tuple[int, int]) -> list:
    runs = recorders(*job)
    for run in runs:
        recorded.run_peer("direct", run, 0)
    return [*job, *(f"{error:.1e}" for error in medians(runs, job[1]))]


def direct_medians(jobs) -> dict[tuple[int, int], list[float]]:
    if "--record" in sys.argv:
        with DIRECT.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(in_parallel(direct_row, jobs))
    with DIRECT.open() as file:
        return {(int(f), int(n)): [*map(float, errors)] for f, n, *errors in csv.reader(file)}


def published() -> dict[tuple[int, ...], list[float]]:
    with (coco.RESULTS / "paper_published.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    return {tuple(map(int, row[:3])): list(map(float, row[3:])) for row in rows}


def main() -> None:
    jobs = [(function, n) for n in BUDGETS for function in coco.FUNCTIONS]
    found, paper = dict(zip(jobs, in_parallel(gds_medians, jobs), strict=True)), published()
    theirs, lines, close = direct_medians(jobs), [], 0
    for n, budgets in BUDGETS.items():
        names = ("published", "DIRECT", "published")
        header = [name for budget in budgets for name in (f"GDS, {budget:,}", *names)]
        lines += ["", f"## n = {n}", "", f"| f | {' | '.join(header)} |", "|---" * 9 + "|"]
        for function in coco.FUNCTIONS:
            cells = []
            job = function, n
            for gds, direct, budget in zip(found[job], theirs[job], budgets, strict=True):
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
