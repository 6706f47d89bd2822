"""Wall time until an error of 1e-6: total time over fresh keys, for each run that gets there.

python -m benchmarks.race [--seconds 1]
"""

import argparse
import itertools
import math
import statistics

from benchmarks.common import print_table, timed, use_float64
from benchmarks.peers.timed import RUNNERS
from benchmarks.problems.functions import Problem, cluster_problem, function_problem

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1, help="no run starts after this long")
    seconds = parser.parse_args().seconds
    use_float64()
    problems = [function_problem(name, n, INSTANCE) for n in DIMENSIONS for name in FUNCTIONS]
    leads = []

    def row(problem: Problem) -> list[str]:
        times = [seconds_per_success(runner, problem, seconds) for runner in RUNNERS.values()]
        # A peer that never succeeds is credited with one success at the cap.
        leads.append(min(*times[1:], seconds) / times[0])
        cells = [f"{1000 * time:,.1f}" if time < math.inf else "none" for time in times]
        return [problem.name, *cells, f"{leads[-1]:.1f}×"]

    print_table(["ms", *RUNNERS, "lead"], map(row, [*problems, cluster_problem(13)]))
    leads = leads[: len(problems)]
    print(f"Geometric mean {statistics.geometric_mean(leads):.1f}×, worst {min(leads):.1f}×")


if __name__ == "__main__":
    main()
