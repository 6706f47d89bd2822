"""A global fit, with its errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_traced, namespace
from gdsjax._fits import hosted
from gdsjax._fits.assembly import assembled
from gdsjax._fits.checks import is_out_of_range, refuse_nan_in_data, review
from gdsjax._fits.choice import with_method
from gdsjax._fits.covariance import Spread, spread
from gdsjax._fits.fit import Fit
from gdsjax._fits.linear import Linear, linearised
from gdsjax._fits.residuals import check_residuals, frozen, sum_of_squares
from gdsjax._fits.robust import pulls
from gdsjax._fits.traced import traced_residuals
from gdsjax._fits.weighting import Weighting
from gdsjax._front.arguments import as_evaluations
from gdsjax._front.call import Call, opened
from gdsjax._front.options import Options
from gdsjax._problem.derivatives.differences import MOST_RUNGS, Jacobian, Site
from gdsjax._problem.problem import Derived, Problem, as_args
from gdsjax._problem.starts import rows, vectors
from gdsjax._problem.wrappers import BlackBox
from gdsjax._result import Missing, Result

_DIFFERENCES_SHARE = 10  # at most one evaluation in so many is kept for more than one step


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    sigma: Any = None,
    where: Any = None,
    loss: str = "linear",
    f_scale: float | jax.Array = 1.0,
    absolute_sigma: bool = False,
    **options: Any,
) -> Fit:
    """Find the global minimum of a sum of squares, with standard errors and a covariance.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree of arrays, real or complex.
            It is written in JAX, or wrapped in `blackbox`.
        bounds: As for `minimize`. No starting guess is needed.
        args: Further arguments of `residuals`.
        sigma: Each residual's standard deviation: a number, or an array or pytree that
            broadcasts to the residuals.
        where: Booleans of the same kind. Only residuals where it is true count, and the others
            may be NaN.
        loss: `"linear"`, or against outliers `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`,
            as in SciPy's `least_squares`.
        f_scale: The size of a residual, after division by `sigma`, at which that loss sets in.
        absolute_sigma: `sigma` is the true scatter, and not only relative weights. Otherwise
            the covariance is scaled by the residuals' variance, as in SciPy's `curve_fit`.
        options: The keywords of `minimize`.
    """
    Options.check_names("least_squares", options)
    check_residuals(residuals)
    weighting, absolute = Weighting.of(sigma, where, loss, f_scale), bool(absolute_sigma)
    if chooses := options.get("method") is None:
        options.pop("method", None)
    settings, args = Options(**options).checked(), as_args(residuals, args)
    with opened(_objective(residuals, weighting), bounds, args, settings) as call:
        source, tried = call.problem.source, 0
        if isinstance(residuals, BlackBox):
            call, weighting, tried = hosted.weighted(call, residuals, weighting)
        else:
            weighting = source.weighting
        problem = call.problem
        tried += refuse_nan_in_data(residuals, args, problem)
        call, budget = _with_budget(call, tried)
        if call.file and not is_traced(weighting):
            call = call._replace(marks=weighting.digests())
        if chooses:
            call = with_method(call, source and source.vector)
        task = call.task()
        result = call.run(task)

        x = vectors(problem.layout, rows(result.minima.x, np.arange(1)), "x")[:, 0]
        with np.errstate(all="ignore"):
            site, weighting = frozen((Site.at(x, problem.space.box), weighting))
            if isinstance(residuals, BlackBox):
                left = budget - result.nfev
                returned, linear = hosted.at_the_fit(call, residuals, weighting, site, left)
                result = dataclasses.replace(result, nfev=result.nfev + tried + linear.calls)
            else:
                returned, linear = source.at_the_fit(site)
            result, found = _with_errors(problem, result, site, linear, weighting, absolute)
        fit = assembled(problem, result, returned, found, site, weighting, absolute)
    return call.handed_back(task, fit)


def _objective(residuals: Any, weighting: Weighting) -> Callable[..., Any]:
    """Build the function that the search minimises.

    A black box gets its weights later, once the shape of its residuals can be found.
    """
    if isinstance(residuals, BlackBox):
        return sum_of_squares(residuals, Weighting())
    return Derived(residuals, functools.partial(traced_residuals, residuals, weighting))


def _with_budget(call: Call, tried: int) -> tuple[Call, float]:
    """Keep some of a black box's evaluations for its Jacobian. Return all that are left too."""
    if not call.problem.functions.is_blackbox or call.options.max_evals is None:
        return call, np.inf
    budget = call.options.max_evals - tried
    searched = as_evaluations(budget - _kept_for_differences(call.problem.layout.n, budget))
    return call._replace(options=call.options._replace(max_evals=searched)), budget


def _with_errors(
    problem: Problem, result: Result, site: Site, fit: Linear, weighting: Weighting, absolute: bool
) -> tuple[Result, Spread]:
    constraints = _constraints_at(problem, site)
    with jax.default_matmul_precision("highest"):
        found = spread(site, fit, constraints, frozen(problem.limits), weighting, absolute)
    fit = fit._replace(values=pulls(fit.values, weighting))
    if not is_traced(found):
        review(problem.layout, result, site, fit, found)
        return result, found
    spoiled = is_out_of_range(site, fit)  # nothing can be raised, so the result must show it
    missing = jnp.where(spoiled, Missing.ROUGH.value, found.missing)
    result = dataclasses.replace(result, success=result.success & ~spoiled)
    return result, found._replace(missing=missing)


def _kept_for_differences(n: int, budget: int) -> int:
    """The residuals at the fit, and two points for each variable and length of step."""
    return 1 + 2 * n * min(max(budget // (_DIFFERENCES_SHARE * 2 * n), 1), MOST_RUNGS)


def _constraints_at(problem: Problem, site: Site) -> Linear | None:
    parts = [linearised(frozen(function), site) for function in problem.functions.constraints]
    if not parts:
        return None
    xp = namespace(parts)
    columns = xp.concatenate([part.jacobian.columns for part in parts])
    errors = xp.stack([part.jacobian.errors for part in parts]).max(0)
    return Linear(xp.concatenate([part.values for part in parts]), Jacobian(columns, errors))
