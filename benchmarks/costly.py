"""Black boxes whose calls are the whole cost.

    python -m benchmarks.costly [fits] [bbob] [designs] [workers] [--tuning]

The peers' results on BBOB and the designs do not depend on the machine, so they are kept in
`results/`. Any that are missing there are run first.
"""

import argparse
import contextlib
import itertools
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.optimize

import gdsjax
from benchmarks.common import in_parallel, print_table
from benchmarks.peers.frugal import PEERS
from benchmarks.problems import coco, simulators
from benchmarks.problems.coco import FinishedError, Recorder, Run
from benchmarks.problems.simulators import Design

RECORDS = coco.RESULTS / "costly_peers.csv"
BUDGETS = (20, 50, 100)  # calls for each variable
SIZES, SEEDS, KEYS = (2, 3, 6, 10), range(9), range(20)
DESIGNS = simulators.TUNING_DESIGNS | simulators.HELD_OUT_DESIGNS
FITS = simulators.TUNING_FITS | simulators.HELD_OUT_FITS
TOLERANCE, GUESS_ERROR, MOST_CALLS = 1e-6, 0.03, 20_000
FEASIBLE = 1e-6


def _problem(run: Run) -> Design:
    """The functions after BBOB's are the designs."""
    if run.function in coco.FUNCTIONS:
        return Design(coco.bbob_recorder(run).error, [coco.BOX] * run.n)
    return list(DESIGNS.values())[run.function - len(coco.FUNCTIONS) - 1]


def _best_values(run: Run) -> list[float]:
    """At each budget. gdsjax is told each, and a peer is stopped from outside."""
    (fun, bounds, limits), seed = _problem(run), 100 * run.function + run.instance
    warnings.simplefilter("ignore")
    if run.solver == "gdsjax":
        box, constraints = gdsjax.blackbox(fun), limits and gdsjax.Constraint(limits)
        options = {"constraints": constraints, "key": seed, "progress": False}
        results = (gdsjax.minimize(box, bounds, max_evals=b * run.n, **options) for b in BUDGETS)
        return [float(r.fun) if r.success else np.inf for r in results]
    values = []

    def watched(x):
        if len(values) == run.budget * run.n:
            raise FinishedError
        value = fun(x)
        values.append(value if limits is None or limits(x).max() <= FEASIBLE else np.inf)
        return value

    with contextlib.suppress(FinishedError):
        PEERS[run.solver](watched, bounds, limits, seed)
    return [min(values[: budget * run.n]) for budget in BUDGETS]


def best_values(runs: list[Run]) -> dict[Run, np.ndarray]:
    known = dict(coco.read_records(RECORDS))
    missing = [run for run in runs if run not in known]
    for run, values in zip(missing, in_parallel(_best_values, missing), strict=True):
        known[run] = np.array(values)
        if run.solver != "gdsjax":
            coco.append_record(RECORDS, run, known[run], digits=7)
    return known


def bbob(tuning: bool) -> None:
    """The odd functions were tuned on, with other instances."""
    functions = coco.FUNCTIONS[::2] if tuning else coco.FUNCTIONS
    instances = (coco.TUNING_INSTANCES if tuning else coco.REPORT_INSTANCES)[:3]
    cases = itertools.product(("gdsjax", "COBYQA"), SIZES, BUDGETS[-1:], functions, instances)
    found = best_values(runs := [*itertools.starmap(Run, cases)])

    def cell(at: int, n: int, among=functions) -> str:
        own = [run for run in runs if run.n == n and run.function in among]
        halves = own[: len(own) // 2], own[len(own) // 2 :]
        return "; ".join(f"{coco.score(found[run][at] for run in half):.3f}" for half in halves)

    header = ["n", *(f"{budget} n calls: gdsjax; COBYQA" for budget in BUDGETS)]
    print_table(header, ([n, *(cell(at, n) for at in range(3))] for n in SIZES))
    if not tuning:
        even = functions[1::2]
        header[0] = "n, the even functions"
        print_table(header, ([n, *(cell(at, n, even) for at in range(3))] for n in SIZES))


def designs(tuning: bool) -> None:
    names = simulators.TUNING_DESIGNS if tuning else simulators.HELD_OUT_DESIGNS
    numbers = {name: at for at, name in enumerate(DESIGNS, len(coco.FUNCTIONS) + 1)}
    solvers = ("gdsjax", *PEERS)

    def runs(solver: str, name: str) -> list[Run]:
        n = len(DESIGNS[name].bounds)
        return [Run(solver, n, BUDGETS[-1], numbers[name], seed) for seed in SEEDS]

    found = best_values([run for s in solvers for name in names for run in runs(s, name)])
    rows, chances = [], []
    for name, (at, budget) in itertools.product(names, enumerate(BUDGETS)):
        ours, *peers = values = np.array([[found[r][at] for r in runs(s, name)] for s in solvers])
        best = min(peers, key=np.median)
        tied = np.isclose(ours[:, None], best, rtol=1e-5)
        chances.append(np.mean(np.where(tied, 0.5, ours[:, None] < best)))
        medians = (f"{median:.4g}" for median in np.median(values, 1))
        rows.append([name, f"{budget} n", *medians, f"{chances[-1]:.2f}"])
    print_table(["design", "calls", *solvers, "chance against the best peer"], rows)
    print(f"The mean chance is {np.mean(chances):.2f}.")


def _calls(job: tuple[str, int]) -> list[float]:
    """To the answer: ours and SciPy's from the box, then from a guess. Last, ours at the stop."""
    name, key = job
    warnings.simplefilter("ignore")
    (residuals, least), (_, truth, bounds, _) = FITS[name].posed(), FITS[name]
    random, limits = np.random.default_rng(key), np.transpose(bounds)
    guess = truth * (1 + GUESS_ERROR * random.choice([-1, 1], len(truth)))

    def counted(solve) -> float:
        recorder = Recorder(lambda value: value / least - 1, 1, MOST_CALLS, TOLERANCE)

        def watched(p):
            if recorder.finished:
                raise FinishedError
            values = residuals(p)
            recorder.one(values @ values)
            return values

        with contextlib.suppress(FinishedError):
            solve(watched)
        return recorder.nfev if recorder.best <= TOLERANCE else MOST_CALLS

    def ours(fun, x0=None):
        return gdsjax.least_squares(gdsjax.blackbox(fun), bounds, x0=x0, key=key, progress=False)

    def scipys(fun, x0=None):
        while True:
            start, x0 = random.uniform(*limits) if x0 is None else x0, None
            scipy.optimize.least_squares(fun, start, bounds=limits)

    solvers = [lambda f, s=s, x0=x0: s(f, x0) for x0 in (None, guess) for s in (ours, scipys)]
    return [*map(counted, solvers), ours(residuals).nfev]


def fits(tuning: bool) -> None:
    names = simulators.TUNING_FITS if tuning else simulators.HELD_OUT_FITS
    calls = np.reshape(in_parallel(_calls, itertools.product(names, KEYS)), (len(names), -1, 5))
    means = calls.mean(1)
    ratios = means[:, [0, 2]] / means[:, [1, 3]]
    header = ["fit", "n", "calls to the answer", "SciPy", "from a guess", "SciPy", "at the stop"]
    rows = (
        [name, len(FITS[name].truth), *(f"{count:,.0f}" for count in row)]
        for name, row in zip(names, means, strict=True)
    )
    print_table(header, rows)
    print(
        "Over SciPy's: {:.2f}; from a guess {:.2f}.".format(
            *map(statistics.geometric_mean, ratios.T)
        )
    )
    print(f"Runs that missed the answer: {(calls[..., 0] == MOST_CALLS).sum()}.")


def workers(_: bool, count: int = 4, seconds: float = 0.05) -> None:
    """The share of the time that four threads are busy, on calls within 10% of one length."""
    busy = []

    def slow(fun):
        def call(x):
            busy.append(seconds * np.random.default_rng().uniform(0.9, 1.1))
            time.sleep(busy[-1])
            return fun(x)

        return call

    def share(solve, fun, bounds) -> str:
        busy.clear()
        with ThreadPoolExecutor(count) as threads:
            started = time.perf_counter()
            solve(gdsjax.blackbox(slow(fun), workers=threads), bounds, max_evals=600)
            return f"{sum(busy) / count / (time.perf_counter() - started):.0%}"

    fit = FITS["two decays"]
    row = [
        share(gdsjax.minimize, *DESIGNS["three dampers"][:2]),
        share(gdsjax.least_squares, fit.posed()[0], fit.bounds),
    ]
    print_table(["busy, in a design", "in a fit"], [row])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, bbob, designs, workers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--tuning", action="store_true")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.tuning)
