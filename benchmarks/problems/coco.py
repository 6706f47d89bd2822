"""COCO's BBOB functions, wrapped to record the best error against the evaluations spent."""

import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import cocoex
import numpy as np

RESULTS = Path(__file__).parents[1] / "results"
FUNCTIONS = range(1, 25)
TUNING_INSTANCES = range(1, 6)
REPORT_INSTANCES = range(11, 16)
BOX = (-5.0, 5.0)
SOLVED = 1e-8
TARGETS = np.logspace(2, -8, 51)
MARKS_PER_DECADE = 4


class Run(NamedTuple):
    """One optimiser on one problem, with `budget` evaluations for each variable."""

    solver: str
    n: int
    budget: int
    function: int
    instance: int


class FinishedError(Exception):
    """Raised through an optimiser when the budget is spent or the problem is solved."""


def marks(budget: int) -> np.ndarray:
    """Evaluations per variable at which errors are recorded: 1, 1.8, 3.2, ... `budget`."""
    count = round(MARKS_PER_DECADE * np.log10(budget))
    return 10.0 ** (np.arange(count + 1) / MARKS_PER_DECADE)


class Recorder:
    """Counts the calls of a function whose minimum is 0, and notes each improvement."""

    def __init__(self, error, n: int, budget: int, solved: float = SOLVED):
        self.error, self.n, self.budget, self.solved = error, n, budget, solved
        self.cap = n * budget
        self.nfev = 0
        self.best = np.inf
        self.improvements = [(0, np.inf)]

    @property
    def finished(self) -> bool:
        return self.nfev >= self.cap or self.best <= self.solved

    def one(self, x: np.ndarray) -> float:
        value = self.error(x)
        self.nfev += 1
        if value < self.best:
            self.best = value
            self.improvements.append((self.nfev, value))
        return value

    def many(self, xs: np.ndarray) -> np.ndarray:
        values = np.atleast_1d(self.error(np.array(xs, float, order="C")))
        best = int(np.argmin(np.where(np.isnan(values), np.inf, values)))
        if values[best] < self.best:
            self.best = values[best]
            self.improvements.append((self.nfev + best + 1, self.best))
        self.nfev += len(values)
        return values

    def errors(self) -> np.ndarray:
        """The best error at each mark. Evaluations past the budget count for nothing."""
        return self.errors_at(marks(self.budget) * self.n)

    def errors_at(self, evaluations) -> np.ndarray:
        when, error = np.array(self.improvements).T
        return error[np.searchsorted(when, np.add(evaluations, 0.5)) - 1]


def bbob_recorder(run: Run) -> Recorder:
    problem = cocoex.BareProblem("bbob", run.function, run.n, run.instance)
    minimum = problem.best_value()
    return Recorder(lambda x: problem(x) - minimum, run.n, run.budget)


def score(errors: Iterable[float]) -> float:
    """The share of COCO's 51 targets that these errors reach."""
    return float(np.mean(np.fromiter(errors, float)[:, None] <= TARGETS))


def append_record(path: Path, run: Run, errors: np.ndarray, digits: int = 3) -> None:
    with path.open("a", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([*run, *(f"{e:.{digits}e}" for e in errors)])


def read_records(path: Path) -> Iterator[tuple[Run, np.ndarray]]:
    """Each row is the fields of a `Run`, then the best error at each of its `marks`."""
    if path.exists():
        with path.open(newline="") as file:
            for solver, *row in csv.reader(file):
                yield Run(solver, *map(int, row[:4])), np.array(row[4:], float)
