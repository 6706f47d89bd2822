"""Evaluations a second on JAX's default device, in float32. It needs only gdsjax.

python -m benchmarks.device
"""

import itertools

import jax

import gdsjax
from benchmarks.common import print_table, timed
from benchmarks.problems.functions import function_problem

ITERATIONS = 200


def row(method: str, n: int, restarts: int) -> list:
    problem = function_problem("Rastrigin", n)
    budget = ITERATIONS * gdsjax.Search(problem.bounds, method=method, restarts=restarts).batch_size
    options = {"method": method, "restarts": restarts, "max_evals": budget, "progress": False}
    (_, first), (result, warm) = (
        timed(lambda: gdsjax.minimize(problem.fun, problem.bounds, problem.args, **options))
        for _ in range(2)
    )
    rate = result.nfev / warm / 1e6
    return [method, n, restarts, f"{first - warm:.1f}", f"{rate:.1f}", f"{result.fun:.3g}"]


def main() -> None:
    print(f"JAX {jax.__version__} on {[device.device_kind for device in jax.local_devices()]}")
    counts = (256,) if jax.default_backend() == "cpu" else (256, 4096, 32768)
    cases = itertools.product(("adaptive", "gds"), (10, 40), counts)
    header = ["method", "n", "restarts", "seconds to compile", "million a second", "best value"]
    print_table(header, itertools.starmap(row, cases))


if __name__ == "__main__":
    main()
