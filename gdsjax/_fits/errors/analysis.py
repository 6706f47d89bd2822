"""From the result of a search to a fit with its errors."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace, without_gradient
from gdsjax._fits.errors import padding
from gdsjax._fits.errors.assembly import assembled
from gdsjax._fits.errors.covariance import Uncertainty, uncertainty
from gdsjax._fits.errors.review import is_out_of_range, review, warn_of_rivals
from gdsjax._fits.errors.robust import pulls
from gdsjax._fits.fit import Fit
from gdsjax._fits.fitting.traced import unflattened
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._host.programs import Program, cached
from gdsjax._problem.derivatives.differences import BoundedPoint, Jacobian
from gdsjax._problem.derivatives.linearisation import Linearisation, linearised
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.starts import best_vector
from gdsjax._result import Advice, Missing, Result, Status
from gdsjax._types import Flag, PyTree


class _Setting(NamedTuple):
    """All else that the errors depend on."""

    site: BoundedPoint
    constraints: tuple[PyTree, ...]
    limits: Limits | None
    weighting: Weighting


def with_errors(
    problem: Problem, result: Result, hosted: PyTree, weighting: Weighting, absolute: bool
) -> Fit:
    """Find the errors. `hosted` is the `BlackBoxResiduals` of a black box, and otherwise None."""
    layout, found, functions = problem.layout, without_gradient(result), problem.functions
    residuals = hosted or problem.source.after_the_search
    analysed: Any = functools.partial(_analysed, absolute, functions.only_objective().is_seen)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        site = BoundedPoint.at(best_vector(layout, found), without_gradient(problem.space.box))
        around = without_gradient(_Setting(site, functions.constraints, problem.limits, weighting))
        if traced := hosted is None and is_traced((around, residuals, found)):
            key = (_analysed, *analysed.args, jax.tree.structure((residuals, around)))
            make = functools.partial(Program, analysed, "errors")
            analysed = make() if functions.hosted else cached(key, make, functions.cost)
        returned, linear, errors, spoiled = analysed(residuals, around)
        advice = errors.ill_conditioned.astype(np.int32) * Advice.FLOAT64.value
        if traced:  # nothing can be raised, so the result must show it
            missing = jnp.where(spoiled, Missing.ROUGH.value, errors.missing)
            errors = errors._replace(missing=missing)
            result = dataclasses.replace(result, success=result.success & ~spoiled)
        else:
            review(layout, found, site, _pulling(linear, weighting), errors)
            warn_of_rivals(layout, found, site, linear, errors, residuals.elsewhere)
            advice = int(advice)
    returned = returned if hosted else unflattened(returned, problem.source.shapes)
    result = dataclasses.replace(result, advice=result.advice | advice)
    return assembled(problem, result, returned, errors, site, weighting, absolute)


def _analysed(
    absolute: bool, is_seen: bool, residuals: PyTree, around: _Setting
) -> tuple[PyTree, Linearisation, Uncertainty, Flag]:
    """Return the residuals, their Jacobian, the errors, and whether the squares left the floats."""
    site, functions, limits, weighting = around
    returned, linear = residuals.at_the_fit(site)
    counted = padding.counted(site, linear, weighting, residuals.elsewhere, is_seen)
    constraints = _constraints_at(functions, site)
    errors = uncertainty(site, linear, counted, constraints, limits, weighting, absolute)
    return returned, linear, errors, is_out_of_range(site, _pulling(linear, weighting))


def _pulling(linear: Linearisation, weighting: Weighting) -> Linearisation:
    """Replace the residuals by their pulls, which a robust loss keeps small for outliers."""
    return linear._replace(values=pulls(linear.values, weighting))


def marked_if_empty(problem: Problem, fit: Fit) -> Fit:
    """Give a fit in which no residual counts its status, and NaN for its variables."""
    empty = fit._basis.counted == 0
    if not is_traced(empty) and (not empty or problem.functions.is_blackbox):
        return fit

    def unknown(leaf: PyTree) -> PyTree:
        is_float = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(empty, np.nan, leaf) if is_float else leaf

    x, fun = jax.tree.map(unknown, (fit.x, fit.fun))
    if not is_traced(empty):
        return dataclasses.replace(fit, x=x, fun=fun, status=Status.NO_DATA, success=False)
    status = jnp.where(empty, Status.NO_DATA.value, fit.status)
    return dataclasses.replace(fit, x=x, fun=fun, status=status, success=fit.success & ~empty)


def _constraints_at(functions: tuple[PyTree, ...], site: BoundedPoint) -> Linearisation | None:
    parts = [linearised(function, site) for function in functions]
    if not parts:
        return None
    xp = namespace(parts)
    columns = xp.concatenate([part.jacobian.columns for part in parts])
    errors = xp.stack([part.jacobian.errors for part in parts]).max(0)
    return Linearisation(xp.concatenate([part.values for part in parts]), Jacobian(columns, errors))
