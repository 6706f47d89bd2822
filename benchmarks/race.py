"""Wall time until an error of 1e-6: total time over fresh keys, for each run that gets there.

python -m benchmarks.race [--seconds 1] [--models]
"""

import argparse
import functools
import itertools
import math
import statistics

from benchmarks.common import print_table, timed, use_float64
from benchmarks.peers.slopes import SLOPE_RUNNERS
from benchmarks.peers.timed import RUNNERS, ours
from benchmarks.problems import models
from benchmarks.problems.functions import Problem, function_problem

ERROR = 1e-6
FUNCTIONS = ("Rosenbrock", "Rastrigin", "ellipsoid", "Ackley")
DIMENSIONS = (10, 30)
WARM_UP_TARGET = 1e30
INSTANCE = 11  # the method is tuned on others


def seconds_per_success(runner, problem: Problem, seconds: float) -> float:
    target = problem.minimum + ERROR
    run = runner(problem, seconds)
    float(run(0, WARM_UP_TARGET))
    spent, successes = 0.0, 0
    for key in itertools.count(1):
        best, taken = timed(lambda key=key: float(run(key, target)))
        spent, successes = spent + taken, successes + (best <= target)
        if spent >= seconds:
            break
    return spent / successes if successes else math.inf


def race(problems: list[Problem], runners: dict, others: dict, seconds: float) -> None:
    """The lead is that of the first runner over the rest. The `others` are only shown."""
    leads = []

    def row(problem: Problem) -> list[str]:
        times = [seconds_per_success(r, problem, seconds) for r in (runners | others).values()]
        # A peer that never succeeds is credited with one success at the cap.
        leads.append(min(*times[1 : len(runners)], seconds) / times[0])
        cells = [f"{1000 * time:,.1f}" if time < math.inf else "none" for time in times]
        return [problem.name, *cells[: len(runners)], f"{leads[-1]:.1f}×", *cells[len(runners) :]]

    print_table(["ms", *runners, "lead", *others], map(row, problems))
    print(f"Geometric mean {statistics.geometric_mean(leads):.1f}×, worst {min(leads):.1f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="no run starts after this long")
    parser.add_argument("--models", action="store_true", help="the gradient method's models")
    options = parser.parse_args()
    use_float64()
    with_slopes = {"gdsjax, gradient": functools.partial(ours, method="gradient"), **SLOPE_RUNNERS}
    if options.models:
        problems = [
            *map(models.atoms_problem, (13, 26)),
            models.charges_problem(),
            models.sensors_problem(INSTANCE),
            models.network_problem(INSTANCE),
            *(function_problem("Rosenbrock", n, INSTANCE) for n in (200, 1000)),
        ]
        race(problems, with_slopes, {}, options.seconds)
    else:
        problems = [function_problem(name, n, INSTANCE) for n in DIMENSIONS for name in FUNCTIONS]
        race(problems, RUNNERS, with_slopes, options.seconds)


if __name__ == "__main__":
    main()
