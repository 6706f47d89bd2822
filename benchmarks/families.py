"""Two families that the method was not tuned on, with 10 variables and 10**4 n evaluations.

python -m benchmarks.families [--only mixint]
"""

import argparse
import contextlib
import functools
import tempfile
import warnings

import bbobax
import cma
import cocoex
import jax
import numpy as np

import gdsjax
from benchmarks.common import in_parallel, print_table
from benchmarks.peers import recorded
from benchmarks.problems import coco

N, BUDGET = 10, 10**4
MIXTURES = 40
MIXINT_INSTANCES = "11-13"
INTEGERS = 8  # the first variables of bbob-mixint
AFFINE_PEERS = ("BIPOP-CMA-ES", "differential_evolution")


def ours(recorder: coco.Recorder, bounds, key: int, integrality=None) -> float:
    gdsjax.minimize(
        gdsjax.blackbox(recorder.many, vectorized=True),
        bounds,
        integrality=integrality,
        max_evals=recorder.cap,
        target=coco.SOLVED,
        key=key,
        progress=False,
    )
    return recorder.errors()[-1]


@functools.cache
def mixture_functions():
    problem, key = bbobax.ManyAffine(num_dims=N), jax.random.key(0)

    def errors(xs, instance):
        return jax.vmap(lambda x: problem.evaluate(key, x, instance).fitness - instance.f_opt)(xs)

    return jax.jit(problem.sample), jax.jit(errors)


def many_affine(index: int) -> list[float]:
    sample, errors = mixture_functions()
    instance = sample(jax.random.key(index))

    def error(xs):
        """In blocks of one size, so that a peer's changing population compiles nothing."""
        rows, block = np.atleast_2d(xs), 32
        padded = np.resize(rows, (-(-len(rows) // block), block, N))
        values = np.concatenate([errors(part, instance) for part in padded])[: len(rows)]
        return values.reshape(np.shape(xs)[:-1])[()]

    theirs = (
        recorded.run_peer(name, coco.Recorder(error, N, BUDGET), index) for name in AFFINE_PEERS
    )
    return [ours(coco.Recorder(error, N, BUDGET), [coco.BOX] * N, index), *(e[-1] for e in theirs)]


def mixint_cma(recorder: coco.Recorder, bounds: np.ndarray, rng) -> None:
    """pycma's own handling of integers, with a population that doubles at each restart."""
    options = {
        "bounds": bounds.T.tolist(),
        "integer_variables": list(range(INTEGERS)),
        "CMA_stds": np.ptp(bounds, axis=1),
        "seed": int(rng.integers(1, 2**31)),
        "verbose": -9,
    }
    many = recorded.stopping(recorder, lambda xs: list(recorder.many(np.array(xs))))
    cma.fmin2(
        None, lambda: rng.uniform(*bounds.T), 0.2, options, parallel_objective=many, restarts=9
    )


def mixint_evolution(recorder: coco.Recorder, bounds: np.ndarray, rng) -> None:
    recorded.differential_evolution(recorder, rng, bounds, np.arange(N) < INTEGERS)


def mixint_suite():
    return cocoex.Suite("bbob-mixint", f"instances:{MIXINT_INSTANCES}", f"dimensions:{N}")


def mixint(index: int) -> list[float]:
    suite = mixint_suite()
    problem = suite[index]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")  # COCO tells the optimum only through a file
        minimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
    bounds = np.column_stack([problem.lower_bounds, problem.upper_bounds])

    def error(xs):
        return np.apply_along_axis(problem, -1, xs)[()] - minimum

    found = [ours(coco.Recorder(error, N, BUDGET), bounds, index, np.arange(N) < INTEGERS)]
    for peer in (mixint_cma, mixint_evolution):
        recorder, rng = coco.Recorder(error, N, BUDGET), np.random.default_rng(index)
        with contextlib.suppress(coco.FinishedError), warnings.catch_warnings(action="ignore"):
            while not recorder.finished:
                peer(recorder, bounds, rng)
        found.append(recorder.errors()[-1])
    return found


def main() -> None:
    families = {"many-affine": (many_affine, MIXTURES), "mixint": (mixint, len(mixint_suite()))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=families)
    only = parser.parse_args().only

    def row(name: str) -> list:
        run, count = families[name]
        errors = np.transpose(in_parallel(run, range(count)))
        return [name, count, *(f"{coco.score(e):.3f} ({(e <= coco.SOLVED).sum()})" for e in errors)]

    header = ["family", "problems", "gdsjax", "pycma", "SciPy DE"]
    print_table(header, map(row, [only] if only else families))


if __name__ == "__main__":
    main()
