"""Wall time until an error of 1e-6: total time over fresh keys, for each run that gets there.

python -m benchmarks.race [--seconds 1] [--models]
"""

import argparse
import functools
import itertools
import math
import statistics

from benchmarks.common import print_table, timed, use_float64
from benchmarks.peers.gradients import GRADIENT_RUNNERS
from benchmarks.peers.timed import RUNNERS, ours, ours_under_jit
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


def race(problems: list[Problem], method: str, peers: dict, seconds: float) -> None:
    own = {"gdsjax": ours, "under jit": ours_under_jit}
    runners = {name: functools.partial(runner, method=method) for name, runner in own.items()}
    runners, leads = runners | peers, []

    def row(problem: Problem) -> list[str]:
        times = {name: seconds_per_success(r, problem, seconds) for name, r in runners.items()}
        # A peer that never succeeds is credited with one success at the cap.
        best = min(seconds, *(times[name] for name in peers))
        leads.append([best / times[name] for name in own])
        cells = [f"{1000 * time:,.1f}" if time < math.inf else "none" for time in times.values()]
        return [problem.name, *(f"{lead:.1f}×" for lead in leads[-1]), *cells]

    print_table(["ms", *(f"lead, {name}" for name in own), *runners], map(row, problems))
    for name, column in zip(own, zip(*leads, strict=True), strict=True):
        mean = statistics.geometric_mean(column)
        print(f"{name}: geometric mean {mean:.1f}×, worst {min(column):.1f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="no run starts after this long")
    parser.add_argument("--models", action="store_true", help="the gradient method's models")
    options = parser.parse_args()
    use_float64()
    if options.models:
        problems = [
            *map(models.atoms_problem, (13, 26)),
            models.charges_problem(),
            models.sensors_problem(INSTANCE),
            models.network_problem(INSTANCE),
            *(function_problem("Rosenbrock", n, INSTANCE) for n in (200, 1000)),
        ]
        race(problems, "gradient", GRADIENT_RUNNERS, options.seconds)
    else:
        problems = [function_problem(name, n, INSTANCE) for n in DIMENSIONS for name in FUNCTIONS]
        race(problems, "auto", RUNNERS, options.seconds)


if __name__ == "__main__":
    main()
