"""Engineering problems with a fixed budget, beside ARRDE.

python -m benchmarks.engineering [--tuning] [--budgets 20000] [--problems F18] [--record]

`--record` runs whatever results/engineering_peers.csv lacks, which is kept.
"""

import argparse
import contextlib
import csv
from collections import defaultdict

import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table
from benchmarks.peers import recorded
from benchmarks.problems import coco
from benchmarks.problems.engineering import HELD_OUT, TRAJECTORIES, TUNING, engineering_problem

RECORDS = coco.RESULTS / "engineering_peers.csv"
BUDGETS = (150_000, 20_000)
SEEDS = range(101, 108)  # the method is tuned on those below 100
TIE = 1e-8  # values this close, or this share of their size, are equal


def arrde(name: str, budget: int, seed: int) -> float:
    fun, bounds = engineering_problem(name)
    # A recorder stops at an error of zero, which these values are not.
    recorder = coco.Recorder(fun, 1, budget, solved=-np.inf)
    with contextlib.suppress(coco.FinishedError):
        recorded.minion(recorder, np.random.default_rng(seed), bounds)
    return float(recorder.errors_at(budget))


def ours(job: tuple[str, int], method="auto") -> list[float]:
    """One process takes all the seeds, so that it compiles the search once."""
    name, budget = job
    fun, bounds = engineering_problem(name)
    box = gdsjax.blackbox(fun, vectorized=True)
    options = {"method": method, "max_evals": budget, "progress": False}
    return [float(gdsjax.minimize(box, bounds, key=seed, **options).fun) for seed in SEEDS]


def records() -> dict[tuple[str, int], dict[int, float]]:
    found = defaultdict(dict)
    with RECORDS.open(newline="") as file:
        for name, budget, seed, value in csv.reader(file):
            found[name, int(budget)][int(seed)] = float(value)
    return found


def record(names, budgets) -> None:
    RECORDS.touch()
    known = records()
    for job in ((n, b, s) for b in budgets for n in names for s in SEEDS if s not in known[n, b]):
        with RECORDS.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*job, repr(arrde(*job))])


def chance_of_lower(first, second) -> float:
    """Over all pairs of runs. A tie counts half."""
    a, b = np.reshape(first, (-1, 1)), np.ravel(second)
    return float(np.where(np.isclose(a, b, TIE, TIE), 0.5, a < b).mean())


def report(names, budget: int) -> None:
    found, theirs = in_parallel(ours, [(name, budget) for name in names]), records()
    rows, chances = [], {}
    for name, values in zip(names, found, strict=True):
        peer = list(theirs[name, budget].values())
        chances[name] = chance_of_lower(values, peer)
        figures = (f"{f(v):,.7g}" for v in (values, peer) for f in (np.median, np.max))
        rows.append([name, len(engineering_problem(name).bounds), *figures, f"{chances[name]:.2f}"])
    print_table(
        [f"{budget:,} evaluations", "n", "gdsjax", "worst", "ARRDE", "worst", "chance"], rows
    )
    flights = [chance for name, chance in chances.items() if name in TRAJECTORIES]
    print(f"Mean chance {np.mean([*chances.values()]):.2f}")
    if flights:
        print(f"On the trajectories {np.mean(flights):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the half that was tuned on")
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--problems", nargs="+", choices=TUNING + HELD_OUT)
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    names = options.problems or (TUNING if options.tuning else HELD_OUT)
    if options.record:
        record(names, options.budgets)
        return
    for budget in options.budgets:
        report(names, budget)


if __name__ == "__main__":
    main()
