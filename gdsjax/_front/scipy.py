"""gdsjax as a custom method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._front.minimize import minimize
from gdsjax._methods.gds import GDS
from gdsjax._problem.functions.wrappers import BlackBox, Noisy, blackbox
from gdsjax._problem.tracing.function import UntraceableError
from gdsjax._problem.variables.parse_bounds import plain
from gdsjax._result import Result
from gdsjax._types import PyTree, Unchecked, UserFunction
from gdsjax._warnings import GdsjaxWarning, warn

_PASSED_ON = frozenset(inspect.signature(minimize).parameters) - {
    "fun",
    "bounds",
    "args",
    "x0",
    "has_aux",
}
_STOPPED_BY_CALLBACK = 99  # SciPy's status
_ALIASES = {"maxfev": "max_evals", "maxfun": "max_evals", "seed": "key", "disp": "progress"}


def scipy_method(
    fun: UserFunction,
    x0: PyTree,
    args: tuple[PyTree, ...] = (),
    *,
    jac: Unchecked = None,
    hess: Unchecked = None,
    hessp: Unchecked = None,
    bounds: PyTree = None,
    constraints: Unchecked = (),
    callback: Callable[..., PyTree] | None = None,
    tol: float | None = None,
    **options: Unchecked,
) -> PyTree:
    """Pass this as `method=` to `scipy.optimize.minimize`. It returns an `OptimizeResult`.

    `options` takes the keywords of `gdsjax.minimize`. Derivatives are ignored. `tol` is `eps`
    for `"gds"`; the adaptive method always converges as far as floats allow, so it meets any.

    The search is in float64, whatever JAX's setting. A function that returns a JAX array at `x0`
    is compiled; any other is called from Python, and never sees a tracer.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    options = {_ALIASES.get(name, name): value for name, value in options.items()}
    if unknown := sorted(set(options) - _PASSED_ON):
        category = type("OptimizeWarning", (GdsjaxWarning, OptimizeWarning), {})
        warn(f"Unknown solver options: {', '.join(unknown)}. The budget is max_evals.", category)
    options = {name: value for name, value in options.items() if name in _PASSED_ON}
    if tol is not None and options.get("method") == "gds":
        options["method"] = GDS(eps=tol)

    raised: list[StopIteration] = []

    def converted(result: Result) -> Any:
        return OptimizeResult(
            x=np.array(result.x),
            fun=float(result.fun),
            nfev=result.nfev,
            nit=result.nit,
            success=result.success and not raised,
            status=_STOPPED_BY_CALLBACK if raised else result.status,
            message=result.message,
            maxcv=float(result.maxcv),
        )

    if callback is not None:
        options["callback"] = _adapted(callback, converted, raised)
    bounds = plain("bounds", bounds)
    if isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == 1:
        bounds = [tuple(bounds[0])] * np.size(x0)
    start = _inside(np.array(x0, np.float64), bounds, options.get("integrality"))
    with jax.enable_x64(True):

        def run(objective: UserFunction) -> PyTree:
            result = minimize(objective, bounds, args, x0=start, constraints=constraints, **options)
            return converted(result)

        if isinstance(fun, BlackBox | Noisy):
            return run(fun)
        first = fun(start.copy(), *args)
        if isinstance(first, jax.Array):
            try:
                return run(fun)
            except UntraceableError:
                pass
        return run(blackbox(_Remembering(fun, start, first)))


class _Remembering:
    """Answers the first call, at `x0`, from the trial call, so that `nfev` stays exact."""

    def __init__(self, fun: UserFunction, x0: np.ndarray, value: Unchecked) -> None:
        self._fun, self._x0, self._unused = fun, x0, [value]

    def __call__(self, x: np.ndarray, *args: PyTree) -> PyTree:
        if self._unused and np.array_equal(x, self._x0):
            return self._unused.pop()
        return self._fun(x, *args)


def _inside(x0: np.ndarray, bounds: PyTree, integrality: Unchecked) -> np.ndarray:
    """Clip the start to the bounds.

    SciPy's methods clip a start that is outside, and `basinhopping` relies on it.
    """
    if integrality is not None:
        x0 = np.where(integrality, np.round(x0), x0)
    if bounds is None:
        return x0
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
    low, high = (np.array(side, np.float64) for side in sides)  # None becomes NaN, which is skipped
    if low.size not in (1, x0.size):
        raise ValueError(f"bounds has {low.size} pairs, but x0 has {x0.size} variables.")
    return np.fmin(np.fmax(x0, low), high)


def _adapted(
    callback: UserFunction, converted: Callable[[Result], PyTree], raised: list[StopIteration]
) -> PyTree:
    """Wrap the user's callback so that it takes a `Result`.

    SciPy hands a custom method the callback as it is, in either of its two styles.
    """
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False

    def adapted(result: Result) -> PyTree:
        try:
            if wants_result:
                return callback(intermediate_result=converted(result))
            return callback(np.array(result.x))
        except StopIteration as stop:
            raised.append(stop)
            raise

    return adapted
