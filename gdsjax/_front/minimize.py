"""The front door: check, build, run, report."""

from collections.abc import Callable, Sequence

import jax

from gdsjax._exceptions import as_itself
from gdsjax._front.advice import with_rounding_noted
from gdsjax._front.call import open_call
from gdsjax._front.options import Options
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.functions.has_aux import with_aux
from gdsjax._problem.problem import as_args
from gdsjax._result import Result, keeping
from gdsjax._types import PyTree, Unchecked, UserFunction


@as_itself
def minimize(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree = (),
    *,
    x0: PyTree = None,
    starts: PyTree = None,
    method: str | Adaptive | GDS | Gradient = "auto",
    restarts: int | None = None,
    max_evals: float | None = None,
    target: float | jax.Array | None = None,
    max_time: float | None = None,
    key: int | jax.Array = 0,
    constraints: Unchecked = (),
    integrality: Unchecked = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool | None = None,
    checkpoint: Unchecked = None,
    devices: Sequence[jax.Device] | None = None,
    block_size: int | None = None,
    has_aux: bool = False,
    smallest_basin: float | None = None,
) -> Result:
    """Find the global minimum of `fun` within `bounds`. It needs no derivatives.

    It is a pure function under `jax.jit` and `jax.vmap`, and `jax.grad` differentiates the
    result's `x` and `fun` with respect to `args`. `max_time`, `callback`, `progress=True` and
    `checkpoint` need the host, and raise under those transformations.

    Args:
        fun: `fun(x, *args)` returns one number; NaN means that it has none there. It is written
            in JAX, or wrapped in `blackbox`.
        bounds: A list of `(low, high)` pairs, one pair for all of `x0`, `Bounds(lower, upper)`,
            or a pytree of pairs, `Real`, `Integer` and `Choice`. `None` leaves a side open.
        args: Further arguments of `fun`. New floats, and arrays of the same shape, do not
            recompile.
        x0: A known good point. The result is never worse.
        starts: Several, along a leading axis, such as `earlier.minima.x`. Each is evaluated and
            searched from, the best first. Or `earlier.evaluations`, whose values are known.
        method: `"auto"` makes many descents from random points, and goes on with a method that
            learns if they disagree. Or name `"adaptive"`, `"gradient"` or `"gds"` (the paper's),
            or pass an `Adaptive`, `Gradient` or `GDS` object.
        restarts: How many searches run side by side. The default follows from the budget.
        max_evals: A hard cap on the calls of `fun`. Without it, the run ends when separate
            searches keep finding the same best value, or on a CPU at `100_000 * n` evaluations.
        target: Stop once a feasible value is at most this.
        max_time: Seconds of wall time, compilation included. It lifts the default cap.
        key: An int or a JAX key. The same call gives the same result.
        constraints: One or several of `Constraint` and SciPy's constraints.
        integrality: SciPy's mask of the integer variables.
        callback: Gets a `Result` at regular points, and stops the run by returning `True` or
            raising `StopIteration`. A number does not stop it.
        progress: Show a bar. By default, in a terminal or notebook after two seconds.
        checkpoint: A file that the run saves to, and that the same call resumes from.
        devices: The JAX devices to use. By default every local accelerator, or every core.
        block_size: The most points to evaluate at once. The default bounds the memory, and 1
            evaluates without `vmap`.
        has_aux: `fun` returns `(value, aux)`, and the result holds `aux` at its `x`. A black
            box is called once more for it, within `max_evals`.
        smallest_basin: A share of the box, from 1e-6 to below 1. The run does not stop by its own
            rule until a basin of that size would have been found with a chance of 95%, which takes
            about `3 / smallest_basin` restarts. It lifts the default cap.

    Raises:
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the best so far.
    """
    options = Options(**{k: v for k, v in locals().items() if k in Options._fields}).checked()
    args = as_args(fun, args)
    searched, options = options.without_aux("fun", fun)
    with open_call(searched, bounds, args, options) as call:
        portfolio = call.portfolio()
        call, result = call.run(portfolio)
        result = with_rounding_noted(result)
        if has_aux:
            with keeping(lambda: result):
                result = with_aux(fun, args, call.problem, result)
    return call.handed_back(portfolio, result)
