"""Pareto fronts beside pymoo's NSGA-II and NSGA-III, and the wait beside `minimize`'s.

    python -m benchmarks.fronts [volumes] [wait] [--tuning] [--keys 5]

pymoo's results do not depend on the machine, so they are kept in `results/`. Any that are missing
there are run first.
"""

import argparse
import itertools
import json
import os
import tempfile
import time

import jax.numpy as jnp
import moocore
import numpy as np

import gdsjax
from benchmarks.common import in_new_process, in_parallel, print_table
from benchmarks.problems.coco import RESULTS
from benchmarks.problems.fronts import HELD_OUT, TUNING

RECORDS = RESULTS / "fronts_peers.json"
PROBLEMS = TUNING | HELD_OUT
BUDGETS, SEEDS = (5000, 30_000), range(5)
POINTS = {2: 50, 3: 55}  # NSGA-III's even directions come in such numbers
REFERENCE = 1.1  # in units of the peer's front


def _sizes(name: str) -> list[int]:
    parts, bounds = PROBLEMS[name]
    return [*map(len, parts(np, np.mean(bounds, 1)))]


def _peer_fronts(job) -> list[np.ndarray]:
    """The front at each budget, on pymoo's own code for the problem."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.problems import get_problem
    from pymoo.util.ref_dirs import get_reference_directions

    name, peer, seed = job
    (parts, bounds), count = PROBLEMS[name], _sizes(name)[0]
    problem = get_problem(name, **{"n_var": len(bounds)} if "dtlz" in name else {})
    x = np.random.default_rng(seed).uniform(*np.transpose(bounds), (20, len(bounds)))
    theirs = np.hstack(problem.evaluate(x, return_values_of=["F", "G"]))
    np.testing.assert_allclose(np.vstack([*itertools.chain(*parts(np, x.T))]).T, theirs, atol=1e-9)
    np.testing.assert_array_equal(np.transpose(bounds), problem.bounds())
    directions = get_reference_directions("das-dennis", 3, n_partitions=9)
    algorithm = NSGA2(POINTS[count]) if peer == "NSGA-II" else NSGA3(directions, POINTS[count])
    algorithm.setup(problem, termination=("n_eval", BUDGETS[-1]), seed=seed)
    fronts = []
    for budget in BUDGETS:
        while algorithm.evaluator.n_eval < budget:
            algorithm.next()
        fronts.append(moocore.filter_dominated(algorithm.pop[algorithm.pop.get("feas")].get("F")))
    return fronts


def volume(front: np.ndarray, extent) -> float:
    low, high = np.array(extent)
    return moocore.hypervolume((front - low) / (high - low), ref=REFERENCE) if len(front) else 0.0


def peer_records(names) -> dict:
    """For each problem and budget, the range of the objectives and the peers' hypervolumes."""
    records = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    for name in (name for name in names if name not in records):
        peers = ("NSGA-II", "NSGA-III")[: _sizes(name)[0] - 1]
        runs = {p: in_parallel(_peer_fronts, [(name, p, seed) for seed in SEEDS]) for p in peers}
        joint = moocore.filter_dominated(np.vstack([run[-1] for run in runs[peers[-1]]]))
        records[name] = []
        for at in range(len(BUDGETS)):
            fronts = {peer: [run[at] for run in runs[peer]] for peer in peers}
            # If the peers mostly have no point near the true front, the range is that of their own.
            wide = np.median([front.max(0) for own in fronts.values() for front in own], 0)
            for extent in ([joint.min(0), joint.max(0)], [joint.min(0), wide]):
                own = {p: [round(volume(f, extent), 6) for f in fronts[p]] for p in peers}
                if max(map(np.median, own.values())) > 0:
                    break
            records[name].append({"extent": np.array(extent).tolist(), "volumes": own})
        RECORDS.write_text(json.dumps(records) + "\n")
    return records


def posed(name: str, xp) -> dict:
    """The arguments of `pareto`: a vectorised black box for NumPy, and otherwise JAX code."""
    parts, bounds = PROBLEMS[name]

    def part(at):
        if xp is np:
            return gdsjax.blackbox(lambda x: np.transpose(parts(np, x.T)[at]), vectorized=True)
        return lambda x: jnp.stack(parts(jnp, x)[at])

    constraints = gdsjax.Constraint(part(1), tol=1e-9) if _sizes(name)[1] else ()
    return {"fun": part(0), "bounds": bounds, "constraints": constraints, "progress": False}


def _own_front(job) -> np.ndarray:
    name, budget, in_jax, key = job
    with np.errstate(all="ignore"):
        problem, points = posed(name, jnp if in_jax else np), POINTS[_sizes(name)[0]]
        return np.asarray(gdsjax.pareto(**problem, points=points, max_evals=budget, key=key).fun)


def volumes(names, keys: int) -> None:
    print("The median hypervolume over the better peer's, and in brackets that of the worst key.")
    records, runs = peer_records(names), [*itertools.product(BUDGETS, (False, True)), (None, True)]
    jobs = [(name, *run, key) for name in names for run in runs for key in range(keys)]
    fronts = dict(zip(jobs, in_parallel(_own_front, jobs), strict=True))

    def cell(name, budget, in_jax):
        record = records[name][BUDGETS.index(budget) if budget else -1]
        peer = max(map(np.median, record["volumes"].values()))
        own = [volume(fronts[name, budget, in_jax, key], record["extent"]) for key in range(keys)]
        return f"{np.median(own) / peer:.4f} ({min(own) / peer:.3f})"

    header = [f"{b:,}, {'JAX' if j else 'black box'}" if b else "no budget, JAX" for b, j in runs]
    rows = (
        [name + "*" * (name in HELD_OUT), *(cell(name, *run) for run in runs)] for name in names
    )
    print_table(["problem", *header], rows)


def _seconds(name: str, is_front: bool, cache: str) -> float:
    os.environ["GDSJAX_CACHE_DIR"] = cache
    problem, started = posed(name, jnp), time.perf_counter()
    if is_front:
        gdsjax.pareto(**problem)
    else:  # the least first objective, with the second at most its value in the middle of the box
        fun, own = problem.pop("fun"), problem.pop("constraints")
        limit = gdsjax.Constraint(lambda x: fun(x)[1], upper=fun(np.mean(problem["bounds"], 1))[1])
        gdsjax.minimize(lambda x: fun(x)[0], constraints=own or limit, **problem)
    return time.perf_counter() - started


def wait(names) -> None:
    print("Seconds for 50 points, and for one constrained minimize, each in a new process.")

    def row(name):
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            calls = [(True, first), (False, second)] * 2
            seconds = np.reshape([in_new_process(_seconds, name, *call) for call in calls], (2, 2))
        return [name, *(f"{own:.1f} / {one:.1f} = {own / one:.1f}" for own, one in seconds)]

    print_table(["problem", "empty cache", "a later process"], map(row, names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["volumes", "wait"])
    parser.add_argument("--tuning", action="store_true", help="leave out the held-out problems")
    parser.add_argument("--keys", type=int, default=5)
    options = parser.parse_args()
    chosen = [*(TUNING if options.tuning else PROBLEMS)]
    if "volumes" in options.parts:
        volumes(chosen, options.keys)
    if "wait" in options.parts:
        wait(chosen)
