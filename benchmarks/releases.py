"""This checkout beside an earlier commit: the wait for a first answer, and the warm time.

python -m benchmarks.releases [cold COMMIT] [smooth COMMIT] [warm COMMIT] [short COMMIT]

`smooth` has the wait with an empty cache, and then in a later process.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gdsjax
from benchmarks.common import best_times, print_table, timed, use_float64
from benchmarks.problems import models
from benchmarks.problems.functions import function_problem

ROOT = Path(__file__).parents[1]
DEFAULTS = [word for kind in ("cold", "smooth", "warm", "short") for word in (kind, "1055158")]
TIMES = np.linspace(0, 4, 100)
WAVE = 2 * np.exp(-0.5 * TIMES) * np.cos(7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, 100)


def solve(problem, **options):
    return gdsjax.minimize(problem.fun, problem.bounds, problem.args, progress=False, **options)


def rosenbrock(n=10):
    return function_problem("Rosenbrock", n, 11)


def black_box():
    problem = rosenbrock()
    return solve(problem._replace(fun=gdsjax.blackbox(problem.fun)))


def wave(p):
    return p[0] * jnp.exp(-p[1] * TIMES) * jnp.cos(p[2] * TIMES) - WAVE


BALL = gdsjax.Constraint(lambda x: jnp.sum(x**2), upper=9)
STAIRS = [gdsjax.Constraint(jnp.diff, upper=1), gdsjax.Constraint(jnp.sum, 1, 1)]
COLD = {
    "a plain call": lambda: solve(rosenbrock()),
    "a black box": black_box,
    "one constraint": lambda: solve(rosenbrock(4), constraints=BALL),
    "eight constraints": lambda: solve(rosenbrock(8), constraints=STAIRS),
    "a fit": lambda: gdsjax.least_squares(wave, [(0, 5), (0, 3), (0, 20)], progress=False),
    "a call under jit": lambda: jax.jit(lambda key: solve(rosenbrock(), key=key))(0),
}
SMOOTH = {
    "Rosenbrock, n = 4": lambda: solve(rosenbrock(4)),
    "an ellipsoid, n = 20": lambda: solve(function_problem("ellipsoid", 20, 11)),
    "Rosenbrock, n = 40": lambda: solve(rosenbrock(40)),
    "logistic regression, n = 150": lambda: solve(models.logistic_problem(11)),
    "a fit": COLD["a fit"],
}
GRADIENT = {"method": "gradient", "max_evals": 30_000}
GDS = {"method": "gds", "restarts": 256, "max_evals": 2 * 10**7}
LONG = {
    "256 restarts": lambda: (rosenbrock(), {"restarts": 256, "max_evals": 10**7}),
    '"gds", Rosenbrock': lambda: (rosenbrock(9), GDS),
    '"gds", Rastrigin': lambda: (function_problem("Rastrigin", 9, 11), GDS),
    '"gradient", 38 atoms': lambda: (models.atoms_problem(38), GRADIENT),
    '"gradient", a network': lambda: (models.network_problem(11), GRADIENT),
    '"gradient", n = 1000': lambda: (rosenbrock(1000), GRADIENT),
}
SHORT = {
    "a short plain call": lambda: (rosenbrock(), {}),
    '"gradient", 15,000 evaluations': lambda: (rosenbrock(), GRADIENT | {"max_evals": 15_000}),
}


def measure(name: str) -> float:
    """In a process of its own: the seconds of a first call, or the nanoseconds an evaluation."""
    use_float64()
    if name in COLD | SMOOTH:
        return timed((COLD | SMOOTH)[name])[1]
    problem, options = (LONG | SHORT)[name]()
    evaluations = solve(problem, **options).nfev
    repeats = 3 if name in LONG else 5
    return 1e9 * best_times(lambda: solve(problem, **options), repeats=repeats)[0] / evaluations


def measured_in(folder, name: str, cache: str) -> float:
    code = f"from benchmarks.releases import measure; print(measure({name!r}))"
    settings = {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "GDSJAX_CACHE_DIR": cache}
    command = [sys.executable, "-P", "-c", code]
    return float(subprocess.check_output(command, env=os.environ | settings))


def print_ratios(unit: str, commit: str, times: dict) -> None:
    rows = [[name, f"{a:.4g}", f"{b:.4g}", f"{a / b:.2f}"] for name, (a, b) in times.items()]
    mean = statistics.geometric_mean(a / b for a, b in times.values())
    print_table([unit, "now", commit, "ratio"], [*rows, ["geometric mean", "", "", f"{mean:.2f}"]])


def compare(kind: str, commit: str) -> None:
    names = {"cold": COLD, "smooth": SMOOTH, "warm": LONG, "short": SHORT}[kind]
    units = {"cold": ["seconds"], "smooth": ["seconds, empty cache", "seconds, a later process"]}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "gdsjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        cache = f"{folder}/cache" if kind == "smooth" else ""
        for unit in units.get(kind, ["ns an evaluation"]):
            times = {n: [measured_in(f, n, cache) for f in (ROOT, folder)] for n in names}
            print_ratios(unit, commit, times)


if __name__ == "__main__":
    words = sys.argv[1:] or DEFAULTS
    for kind, commit in zip(words[::2], words[1::2], strict=True):
        compare(kind, commit)
