"""The paper's Figures 4 and 5 (CPU time against DIRECT) and Figure 6 (100 and 200 variables).

python -m benchmarks.paper_figures

GDS runs compiled, after a warm-up, on bbobax's JAX functions. DIRECT calls COCO's C code.
"""

import contextlib
import time

import bbobax
import jax
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import gdsjax
from benchmarks.common import in_parallel, print_table, save_figure
from benchmarks.paper_tables import BUDGETS
from benchmarks.problems import coco

LARGE_FUNCTIONS, LARGE_DIMENSIONS = (2, 3, 4, 5), (100, 200)
LARGE_BUDGETS = (10**4, 10**5, 10**6, 10**7)


def cpu_seconds(call):
    start = time.process_time()
    return call(), time.process_time() - start


def gds_runs(function: int, n: int, budgets) -> list[tuple[float, float]]:
    """The error and the seconds at each budget."""
    problem = list(bbobax.BBOB_PROBLEMS.values())[function - 1](num_dims=n)
    key = jax.random.key(function)
    instance = jax.jit(problem.sample)(key)

    def error(x, instance):
        return problem.evaluate(key, x, instance).fitness - instance.f_opt

    def run(budget: int) -> float:
        return float(gdsjax.gds(error, [coco.BOX] * n, (instance,), max_evals=budget).fun)

    run(budgets[0])
    return [cpu_seconds(lambda budget=budget: run(budget)) for budget in budgets]


def direct_seconds(function: int, n: int, budget: int) -> float:
    """It is left at the budget, and its time is scaled up if it ends sooner."""
    recorder = coco.bbob_recorder(coco.Run("direct", n, budget // n, function, 1))

    def objective(x):
        if recorder.nfev >= budget:
            raise coco.FinishedError
        return recorder.one(x)

    def run() -> None:
        with contextlib.suppress(coco.FinishedError):
            limits = {"maxfun": budget, "maxiter": budget, "vol_tol": 0, "len_tol": 0}
            scipy.optimize.direct(objective, [coco.BOX] * n, **limits)

    return cpu_seconds(run)[1] * budget / recorder.nfev


def both_times(job: tuple[int, int]) -> list[float]:
    budget = BUDGETS[job[1]][-1]
    return [gds_runs(*job, [budget])[0][1], direct_seconds(*job, budget)]


def large(job: tuple[int, int]) -> list[tuple[float, float]]:
    return gds_runs(*job, LARGE_BUDGETS)


def against_direct() -> None:
    jobs = [(function, n) for n in BUDGETS for function in coco.FUNCTIONS]
    times = np.reshape(in_parallel(both_times, jobs), (len(BUDGETS), -1, 2))
    figure, rows = Figure(figsize=(10, 5), layout="constrained"), []
    for ax, n, pairs in zip(figure.subplots(2, 2).flat, BUDGETS, times, strict=True):
        for name, offset, seconds in zip(("GDS", "DIRECT"), (-0.2, 0.2), pairs.T, strict=True):
            ax.bar(np.add(coco.FUNCTIONS, offset), seconds, 0.4, label=name, log=True)
        title = f"n = {n}, {BUDGETS[n][-1]:,} evaluations"
        ax.set(title=title, xlabel="BBOB function", ylabel="CPU seconds")
        leads = np.quantile(pairs[:, 1] / pairs[:, 0], [0, 0.5, 1])
        rows.append([n, *(f"{lead:.1f}×" for lead in leads)])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right")
    print_table(["n", "least lead over DIRECT", "median", "greatest"], rows)
    save_figure(figure, "paper-times")


def many_variables() -> None:
    jobs = [(function, n) for function in LARGE_FUNCTIONS for n in LARGE_DIMENSIONS]
    runs = np.reshape(in_parallel(large, jobs), (len(LARGE_FUNCTIONS), 2, -1, 2))
    figure, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    errors, times = figure.subplots(1, 2)
    for i, (function, pair) in enumerate(zip(LARGE_FUNCTIONS, runs, strict=True)):
        for n, run, dashes in zip(LARGE_DIMENSIONS, pair, ("-", "--"), strict=True):
            style = {"color": f"C{i}", "linestyle": dashes, "marker": "."}
            errors.loglog(LARGE_BUDGETS, np.maximum(run[:, 0], coco.SOLVED), **style)
            times.loglog(LARGE_BUDGETS, run[:, 1], label=f"f{function}, n = {n}", **style)
        last = pair[:, -1]
        rows.append([function, *(f"{e:.1e}" for e in last[:, 0]), f"{last[1, 1] / last[0, 1]:.1f}"])
    errors.set(xlabel="evaluations", ylabel="error")
    times.set(xlabel="evaluations", ylabel="CPU seconds")
    figure.legend(loc="outside right")
    print_table(["f", "error, n = 100", "error, n = 200", "time at 200 over time at 100"], rows)
    save_figure(figure, "paper-large")


if __name__ == "__main__":
    against_direct()
    many_variables()
