"""Engineering problems with 150,000 evaluations, beside three kinds of differential evolution.

python -m benchmarks.engineering [--held-out] [--cassini] [--record]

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
from benchmarks.problems.engineering import (
    CASSINI1_MINIMUM,
    HELD_OUT,
    REPORTED,
    engineering_problem,
)

RECORDS = coco.RESULTS / "engineering_peers.csv"
BUDGET, CASSINI_BUDGET, CASSINI_RUNS = 150_000, 2 * 10**6, 10
SEEDS = range(101, 108)  # the method is tuned on those below 100
PEERS = ("ARRDE", "LSRTDE", "SciPy DE")
TIE = 1e-8  # values this close, or this share of their size, are equal


def peer(job: tuple[str, str, int]) -> float:
    solver, name, seed = job
    fun, bounds = engineering_problem(name)
    # A recorder stops at an error of zero, which these values are not.
    recorder = coco.Recorder(fun, 1, BUDGET, solved=-np.inf)
    rng = np.random.default_rng(seed)
    with contextlib.suppress(coco.FinishedError):
        while not recorder.finished:
            if solver == "SciPy DE":
                recorded.differential_evolution(recorder, rng, bounds)
            else:
                recorded.minion(recorder, rng, solver, bounds)
    return float(recorder.errors_at(BUDGET))


def ours(job: tuple[str, int], budget: int = BUDGET, target: float | None = None) -> float:
    name, seed = job
    fun, bounds = engineering_problem(name)
    options = {"max_evals": budget, "target": target, "key": seed, "progress": False}
    return float(gdsjax.minimize(gdsjax.blackbox(fun, vectorized=True), bounds, **options).fun)


def cassini(seed: int) -> float:
    return ours(("Cassini1", seed), CASSINI_BUDGET, 1.005 * CASSINI1_MINIMUM)


def records() -> dict[tuple[str, str], dict[int, float]]:
    found = defaultdict(dict)
    with RECORDS.open(newline="") as file:
        for solver, name, seed, value in csv.reader(file):
            found[solver, name][int(seed)] = float(value)
    return found


def record(names, solvers) -> None:
    RECORDS.touch()
    known = records()
    for job in ((p, n, s) for p in solvers for n in names for s in SEEDS if s not in known[p, n]):
        with RECORDS.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*job, repr(peer(job))])


def chance_of_lower(first, second) -> float:
    """Over all pairs of runs. A tie counts half."""
    a, b = np.reshape(first, (-1, 1)), np.ravel(second)
    return float(np.where(np.isclose(a, b, TIE, TIE), 0.5, a < b).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag in ("--held-out", "--cassini", "--record"):
        parser.add_argument(flag, action="store_true")
    options = parser.parse_args()
    names, solvers = (HELD_OUT, PEERS[:1]) if options.held_out else (REPORTED, PEERS)
    if options.record:
        record(names, solvers)
        return
    if options.cassini:
        values = in_parallel(cassini, range(SEEDS[0], SEEDS[0] + CASSINI_RUNS))
        print(
            f"Within 0.5% of {CASSINI1_MINIMUM}:",
            sum(v <= 1.005 * CASSINI1_MINIMUM for v in values),
            "of",
            len(values),
            np.round(values, 3),
        )
        return
    found = np.reshape(in_parallel(ours, [(n, s) for n in names for s in SEEDS]), (len(names), -1))
    theirs = {key: list(values.values()) for key, values in records().items()}
    chances = [chance_of_lower(v, theirs["ARRDE", n]) for n, v in zip(names, found, strict=True)]
    rows = [
        [
            name,
            len(engineering_problem(name).bounds),
            *(f"{np.median(v):,.7g}" for v in (values, *(theirs[s, name] for s in solvers))),
            f"{chance:.2f}",
        ]
        for name, values, chance in zip(names, found, chances, strict=True)
    ]
    print_table(["problem", "n", "gdsjax", *solvers, "chance of beating ARRDE"], rows)
    print(f"Mean chance {np.mean(chances):.2f}")


if __name__ == "__main__":
    main()
