"""A global fit, with its errors."""

import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, loose_leaves, namespace, without_gradient
from gdsjax._exceptions import as_itself
from gdsjax._fits.errors.analysis import marked_if_empty, with_errors
from gdsjax._fits.errors.review import most_chi_squared, warn_of_misfit
from gdsjax._fits.fit import Fit
from gdsjax._fits.fitting import black_box
from gdsjax._fits.fitting.method import by_marquardt
from gdsjax._fits.fitting.residuals import check_residuals, sum_of_squares
from gdsjax._fits.fitting.traced import traced_residuals
from gdsjax._fits.fitting.weighting import LINEAR, Weighting
from gdsjax._front.call import Call, open_call
from gdsjax._front.options import MARQUARDT, Options, as_max_evals, is_named
from gdsjax._host.numpy_results import with_table
from gdsjax._methods.marquardt import Marquardt
from gdsjax._problem.derivatives.differences import MOST_RUNGS
from gdsjax._problem.functions.has_aux import with_aux
from gdsjax._problem.functions.wrappers import BlackBox
from gdsjax._problem.problem import DerivedObjective, Problem, as_args
from gdsjax._problem.variables.space import sample_points
from gdsjax._result import keeping
from gdsjax._types import Array, Flag, PyTree, Unchecked, UserFunction

_DIFFERENCES_SHARE = 10  # at most one evaluation in so many is kept for more than one step

_TRIED_POINTS = 8


@as_itself
def least_squares(
    residuals: UserFunction,
    bounds: PyTree,
    args: PyTree = (),
    *,
    sigma: Unchecked = None,
    where: Unchecked = None,
    loss: str = "linear",
    f_scale: float | jax.Array = 1.0,
    absolute_sigma: bool = False,
    **options: Unchecked,
) -> Fit:
    """Find the global minimum of a sum of squares, with standard errors and a covariance.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays, real or complex.
            It is written in JAX, or wrapped in `blackbox`.
        bounds: As for `minimize`. No starting guess is needed.
        args: Further arguments of `residuals`.
        sigma: Each residual's standard deviation: a number, or an array or pytree that
            broadcasts to the residuals. For a vector of m, an `(m, m)` array is their covariance.
        where: Booleans of the same kind. Only residuals where it is true count, and the others
            may be NaN.
        loss: `"linear"`, or against outliers `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`,
            as in SciPy's `least_squares`.
        f_scale: The size of a residual, after division by `sigma`, at which that loss sets in.
        absolute_sigma: `sigma` is the true scatter, and not only relative weights. Otherwise
            the covariance is scaled by the residuals' variance, as in SciPy's `curve_fit`.
        options: The keywords of `minimize`. `method` may also be `"marquardt"`, which `"auto"`
            begins with for a black box, and wherever JAX can differentiate the residuals.
    """
    Options.check_names("least_squares", options)
    check_residuals(residuals)
    weighting, absolute = Weighting.of(sigma, where, loss, f_scale), bool(absolute_sigma)
    is_chi_squared = absolute and weighting.loss == LINEAR
    named = is_named(method := options.get("method"), MARQUARDT)
    if method is None or named:
        options.pop("method", None)
    settings, args = Options(**options).checked(), as_args(residuals, args)
    given, (residuals, settings) = residuals, settings.without_aux("residuals", residuals)
    with open_call(_objective(residuals, weighting), bounds, args, settings) as call:
        source = call.problem.source
        if isinstance(residuals, BlackBox):
            call, weighting = black_box.weighted(call, residuals, weighting)
        else:
            call, weighting = _ending_early_without_data(call), source.weighting
        _refuse_nan_in_data(residuals, args, call.problem)
        call, budget = _with_budget(call)
        if call.file and not is_traced(weighting):
            call = call._replace(marks=weighting.digests())
        marquardt = None
        if call.options.is_auto:
            is_saved = call.file is not None and Marquardt.__name__ in call.file.methods
            marquardt = by_marquardt(call.problem, source and source.vector, named, is_saved)
            call = call._replace(options=call.options._replace(is_auto=not named))
        portfolio = call.portfolio(
            marquardt, _plausible(source, weighting) if is_chi_squared else np.inf
        )
        call, result = call.run(portfolio)
        with keeping(lambda: with_table(result, portfolio.posed)):
            if isinstance(residuals, BlackBox):
                after = black_box.BlackBoxResiduals(call, weighting, budget)
                fit = with_errors(call.problem, result, after, weighting, absolute)
                fit = with_table(fit, portfolio.posed)
            else:
                fit = with_errors(call.problem, result, None, without_gradient(weighting), absolute)
            if is_chi_squared and not is_traced((fit.fun, fit._basis)):
                warn_of_misfit(fit)
            if settings.has_aux:
                fit = with_aux(given, args, call.problem, fit)
        fit = marked_if_empty(call.problem, fit)
    return call.handed_back(portfolio, fit)


def _plausible(source: PyTree, weighting: Weighting) -> PyTree:
    """Return the largest sum of squares that a right fit can have, given the true `sigma`."""
    if weighting.where is not None:
        return most_chi_squared(weighting.where.sum())
    if source is None and weighting.sigma is None:  # a black box's residuals are not yet counted
        return np.inf
    return most_chi_squared(source.vector.outputs if source else len(weighting.sigma))


def _ending_early_without_data(call: Call) -> Call:
    """Keep a fit whose data is all masked or NaN from holding up the others under `vmap`."""
    problem, where = call.problem, call.problem.source.weighting.where
    space = problem.space
    if is_traced(where):
        space = space._replace(valid=space.valid & where.any())
    has_nan = is_traced(problem.functions.objective) and _is_spoilt_by_nan(problem)
    return call._replace(problem=problem._replace(space=space, has_nan=has_nan | np.False_))


def _objective(residuals: PyTree, weighting: Weighting) -> UserFunction:
    """Build the function that the search minimises.

    A black box gets its weights later, once the shape of its residuals can be found.
    """
    if isinstance(residuals, BlackBox):
        return sum_of_squares(residuals, Weighting())
    return DerivedObjective(residuals, functools.partial(traced_residuals, residuals, weighting))


def _with_budget(call: Call) -> tuple[Call, float]:
    """Keep some of a black box's evaluations for its Jacobian. Return the whole budget too."""
    if not call.problem.functions.is_blackbox or call.options.max_evals is None:
        return call, np.inf
    budget = call.options.max_evals
    searched = as_max_evals(budget - _kept_for_differences(call.problem.layout.n, budget))
    return call._replace(options=call.options._replace(max_evals=searched)), budget


def _kept_for_differences(n: int, budget: int) -> int:
    """Count the evaluations to keep for the Jacobian.

    It takes one at the fit, and two for each variable and length of step.
    """
    return 1 + 2 * n * min(max(budget // (_DIFFERENCES_SHARE * 2 * n), 1), MOST_RUNGS)


def _refuse_nan_in_data(residuals: PyTree, args: tuple[PyTree, ...], problem: Problem) -> None:
    """Raise if NaN in the data leaves the fit with no value.

    A function may skip its NaNs, so it is tried first.
    """
    objective: Any = problem.functions.objective
    data = [
        *loose_leaves(args),
        *(_read_by(residuals.fun) if problem.functions.is_blackbox else objective.operands),
    ]
    if is_traced((data, problem.space)) or not any(map(_has_nan, data)):
        return
    functions = problem.functions.for_values()
    with jax.ensure_compile_time_eval():
        if not (functions.is_blackbox or _is_spoilt_by_nan(problem)):
            return
        for point in sample_points(problem.space, _TRIED_POINTS).T:
            if not np.isnan(functions.measure(point[:, None], None, 1).values[0]):
                return
    raise ValueError(
        "The data that residuals reads holds a NaN, so the sum of squares was NaN at every point "
        "tried. Drop those rows, or leave them out with where=, as in where=~np.isnan(data)."
    )


def _is_spoilt_by_nan(problem: Problem) -> Flag:
    """Return whether a point has no value with the data's NaNs, and one with a number for them."""
    objective: Any = without_gradient(problem.functions.objective)
    shape, box = (problem.layout.n, _TRIED_POINTS), without_gradient(problem.space.box)
    points = box.place(
        np.random.RandomState(0).uniform(-0.5, 0.5, shape).astype(problem.layout.dtype)
    )

    def filled(array: Array) -> Array:
        is_float = jnp.issubdtype(array.dtype, jnp.inexact)
        return namespace(array).where(array != array, 1, array) if is_float else array

    given, mended = (f(points, None, 1) for f in (objective, jax.tree.map(filled, objective)))
    xp = namespace(given)
    return (xp.isnan(given) & xp.isfinite(mended)).any()


def _read_by(fun: UserFunction) -> list[PyTree]:
    if not inspect.isroutine(fun):
        return loose_leaves([getattr(fun, name, ()) for name in ("args", "keywords", "__dict__")])
    try:
        seen = inspect.getclosurevars(fun)
    except (TypeError, ValueError):
        return []
    return loose_leaves([*seen.nonlocals.values(), *seen.globals.values()])


def _has_nan(data: PyTree) -> bool:
    if hasattr(data, "isna") and not isinstance(data, type) and hasattr(data, "shape"):
        return bool(np.any(data.isna().to_numpy()))
    is_float = isinstance(data, float) or (
        is_array(data) and jnp.issubdtype(data.dtype, jnp.inexact)
    )
    return is_float and bool(np.isnan(data).any())
