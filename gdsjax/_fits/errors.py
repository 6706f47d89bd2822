"""From the result of a search to a fit with its errors."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import frozen, is_array, is_traced, namespace
from gdsjax._fits import padding
from gdsjax._fits.assembly import assembled
from gdsjax._fits.checks import is_out_of_range, review, warn_of_rivals
from gdsjax._fits.covariance import spread
from gdsjax._fits.fit import Fit
from gdsjax._fits.robust import pulls
from gdsjax._fits.weighting import Weighting
from gdsjax._problem.derivatives.differences import Jacobian, Site
from gdsjax._problem.derivatives.linear import Linear, linearised
from gdsjax._problem.problem import Problem
from gdsjax._problem.starts import best_vector
from gdsjax._result import Advice, Missing, Result, Status


def with_errors(
    problem: Problem, result: Result, residuals: Any, weighting: Weighting, absolute: bool
) -> Fit:
    """Find the errors. `residuals` is a `TracedResiduals` or a `HostedResiduals`."""
    layout, found = problem.layout, frozen(result)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        site = Site.at(best_vector(layout, found), frozen(problem.space.box))
        returned, linear = residuals.at_the_fit(site)
        is_seen, elsewhere = problem.functions.only_objective().is_seen, residuals.elsewhere
        counted = padding.counted(site, linear, weighting, elsewhere, is_seen)
        constraints, limits = _constraints_at(problem, site), frozen(problem.limits)
        errors = spread(site, linear, counted, constraints, limits, weighting, absolute)
        pulling = linear._replace(values=pulls(linear.values, weighting))
        advice = errors.ill_conditioned.astype(np.int32) * Advice.FLOAT64.value
        if is_traced((errors, found)):
            spoiled = is_out_of_range(site, pulling)  # nothing can be raised, so it must show
            errors = errors._replace(
                missing=jnp.where(spoiled, Missing.ROUGH.value, errors.missing)
            )
            result = dataclasses.replace(result, success=result.success & ~spoiled)
        else:
            review(layout, found, site, pulling, errors)
            warn_of_rivals(layout, found, site, linear, errors, elsewhere)
            advice = int(advice)
    result = dataclasses.replace(result, advice=result.advice | advice)
    return assembled(problem, result, returned, errors, site, weighting, absolute)


def marked_if_empty(problem: Problem, fit: Fit) -> Fit:
    """Give a fit in which no residual counts its status, and NaN for its variables."""
    empty = fit._basis.counted == 0
    if not is_traced(empty) and (not empty or problem.functions.is_blackbox):
        return fit

    def unknown(leaf: Any) -> Any:
        is_float = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(empty, np.nan, leaf) if is_float else leaf

    x, fun = jax.tree.map(unknown, (fit.x, fit.fun))
    if not is_traced(empty):
        return dataclasses.replace(fit, x=x, fun=fun, status=Status.NO_DATA, success=False)
    status = jnp.where(empty, Status.NO_DATA.value, fit.status)
    return dataclasses.replace(fit, x=x, fun=fun, status=status, success=fit.success & ~empty)


def _constraints_at(problem: Problem, site: Site) -> Linear | None:
    parts = [linearised(frozen(function), site) for function in problem.functions.constraints]
    if not parts:
        return None
    xp = namespace(parts)
    columns = xp.concatenate([part.jacobian.columns for part in parts])
    errors = xp.stack([part.jacobian.errors for part in parts]).max(0)
    return Linear(xp.concatenate([part.values for part in parts]), Jacobian(columns, errors))
