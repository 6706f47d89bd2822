"""From the result of a search to a `Fit` with its errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_array, is_traced, namespace, switch, without_gradient
from gdsjax._fits.errors.covariance import Uncertainty, pulls, uncertainty
from gdsjax._fits.errors.review import is_out_of_range, review, warn_of_rivals
from gdsjax._fits.fit import Fit, FitDetails
from gdsjax._fits.fitting.black_box import NoTimeError
from gdsjax._fits.fitting.residuals import flattened
from gdsjax._fits.fitting.traced import unflattened
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._host.programs import Program, cached
from gdsjax._jax import on_device
from gdsjax._problem.derivatives.differences import BoundedPoint, Jacobian
from gdsjax._problem.derivatives.linearisation import Linearisation, linearised
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.starts import best_vector
from gdsjax._result import Advice, Missing, Result, Status
from gdsjax._types import Array, Flag, PyTree

PROBES = 16
MOST_VARIABLES = 1000  # the SVD of more takes many seconds, and nothing can interrupt it
_DECADES = 4  # by which a probe of a JAX function may pass the bounds
_UNDERFLOWING = 1e-30  # of the largest residual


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
        try:
            if layout.n > MOST_VARIABLES:
                raise NoTimeError
            returned, linear, errors, spoiled = analysed(residuals, around)
        except NoTimeError:
            return _without_errors(problem, result, hosted, site, weighting, absolute)
        is_narrow = errors.ill_conditioned
        if np.ndim(weighting.sigma) == 2 and layout.dtype == np.float32:  # too narrow to factor it
            is_narrow |= (weighting.sigma != weighting.sigma).any()
        advice = is_narrow.astype(np.int32) * Advice.FLOAT64.value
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
    return _assembled(problem, result, returned, errors, site, weighting, absolute)


def _without_errors(
    problem: Problem,
    result: Result,
    hosted: PyTree,
    site: BoundedPoint,
    weighting: Weighting,
    absolute: bool,
) -> Fit:
    source, n = problem.source, problem.layout.n
    if hosted:
        returned = hosted.returned(site)
    else:
        flat = without_gradient(source.flat.function)(site.x[:, None], None, 1)
        returned = unflattened(flat[:, 0], source.shapes)
    size = len(flattened(returned, namespace(returned)))
    count: Any = size if weighting.where is None else weighting.where.sum()
    unknown, missing = np.full(n, np.nan, site.x.dtype), np.full(n, Missing.SKIPPED, np.int32)
    no = np.zeros((), bool)
    errors = Uncertainty(unknown, unknown[None][:0], missing, count - n, count, unknown[0], no, no)
    result = dataclasses.replace(result, advice=result.advice | Advice.NO_ERRORS.value)
    return _assembled(problem, result, returned, errors, site, weighting, absolute)


def _analysed(
    absolute: bool, is_seen: bool, residuals: PyTree, around: _Setting
) -> tuple[PyTree, Linearisation, Uncertainty, Flag]:
    """Return the residuals, their Jacobian, the errors, and whether the squares left the floats."""
    site, functions, limits, weighting = around
    returned, linear = residuals.at_the_fit(site)
    counted = _counted(site, linear, weighting, residuals.elsewhere, is_seen)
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


def _sources(layout: Layout, x: Array) -> list[np.ndarray | None]:
    """Find the searched variable behind each entry of each leaf of `x`. A fixed entry gets `n`."""
    searched = {at: i for i, at in enumerate(layout.free or range(layout.n))}
    leaves, slots = layout.skeleton.structure.flatten_up_to(x), iter(layout.slots)
    sources: list[np.ndarray | None] = []
    for leaf, static in zip(leaves, layout.skeleton.leaves, strict=True):
        if (slot := None if static else next(slots)) is None:
            numeric = is_array(leaf) or isinstance(leaf, int | float)
            sources.append(np.full(np.shape(leaf), layout.n) if numeric else None)
            continue
        own = [searched.get(slot.offset + i, layout.n) for i in range(math.prod(slot.shape))]
        table = None if slot.choice is None else slot.choice.table
        sources.append(
            np.broadcast_to(
                np.reshape(own, slot.shape), slot.shape if table is None else table.shape[1:]
            )
        )
    return sources


def _assembled(
    problem: Problem,
    result: Result,
    residuals: PyTree,
    found: Uncertainty,
    site: BoundedPoint,
    weighting: Weighting,
    absolute: bool,
) -> Fit:
    """Build the `Fit`, with errors for all that `ravel_pytree(x)` holds."""
    layout, xp = problem.layout, namespace(found, result.maxcv)
    sources = _sources(layout, result.x)
    order = np.concatenate([source.ravel() for source in sources if source is not None])
    missing = xp.append(found.missing, np.int32(Missing.FIXED))
    varies = missing != Missing.FIXED.value
    unbounded = (missing == Missing.UNDETERMINED.value) | (missing == Missing.NO_FREEDOM.value)
    errors = xp.where(varies & (missing != 0), np.nan, _padded(found.errors))
    if is_traced(result.maxcv):
        # Errors are not differentiable. The NaN tangent of maxcv stops `grad` from returning zero.
        maxcv = result.maxcv
        poison = xp.where(xp.isfinite(maxcv), maxcv - lax.stop_gradient(maxcv), 0)
        errors += poison
        residuals = jax.tree.map(lambda r: r + poison.astype(r.dtype), residuals)
    factor = xp.concatenate([found.factor, xp.zeros_like(found.factor[:, :1])], 1)
    covariance = np.broadcast_to(layout.dtype.type(np.nan), (len(order),) * 2)  # takes no memory
    if len(factor):
        products = xp.matmul(factor.T, factor, **({} if xp is np else {"precision": "highest"}))
        with np.errstate(all="ignore"):
            covariance = errors[:, None] * products * errors[None]
        covariance = xp.where(varies[:, None] & varies[None], covariance, 0)
        covariance = xp.where(xp.diag(unbounded), np.inf, covariance)
    errors = xp.where(unbounded, np.inf, errors)

    def as_array(array: Array) -> Array:
        with np.errstate(over="ignore"):
            array = array.astype(layout.dtype)
        return array if problem.functions.is_blackbox or xp is jnp else on_device(array)

    leaves = layout.skeleton.structure.flatten_up_to(result.x)
    stderr = [
        leaf if at is None else as_array(errors[at])
        for leaf, at in zip(leaves, sources, strict=True)
    ]
    freedom = xp.asarray(np.inf if absolute else found.dof, layout.dtype)
    site = jax.tree.map(lambda part: _padded(part)[order], site._replace(periodic=None))
    basis = FitDetails(weighting, site, factor[:, order], found.counted, found.unit_rise, freedom)
    return Fit(
        **{field.name: getattr(result, field.name) for field in dataclasses.fields(result)},
        residuals=residuals,
        stderr=layout.skeleton.structure.unflatten(stderr),
        covariance=as_array(covariance[order[:, None], order[None]]) if len(factor) else covariance,
        missing=missing[order],
        dof=found.dof if xp is jnp else int(found.dof),
        _basis=basis,
    )


def _padded(vector: Array) -> Array:
    """Append a 0, which stands for the variables that are fixed."""
    return namespace(vector).concatenate([vector, np.zeros(1, vector.dtype)])


def _counted(
    site: BoundedPoint,
    fit: Linearisation,
    weighting: Weighting,
    measure: Callable[[Array], Array],
    is_seen: bool,
) -> Array:
    """Return which residuals count. `measure` gives them at other points, or as many as it may.

    Only one that is 0 for every x is padding, and has no freedom. An empty bin under the far tail
    of a peak is 0 at the fit, and so are its derivatives.
    """
    xp, columns = namespace(site, fit, weighting), fit.jacobian.columns
    known = (fit.values != 0) | (xp.isfinite(columns) & (columns != 0)).any(1)
    doubted = ~known if weighting.where is None else ~known & weighting.where

    def probed() -> Array:
        found = measure(_probes(site, inside=is_seen))
        varies = (xp.isfinite(found) & (found != 0)).any(1)
        if is_seen:  # within the bounds, a tail may underflow everywhere
            sizes = xp.abs(fit.values)
            varies |= ((sizes > 0) & (sizes < _UNDERFLOWING * sizes.max())).any()
        return known | (doubted & varies)

    if is_traced(doubted):
        return switch(doubted.any().astype(jnp.int32), (lambda: known, probed))
    return probed() if doubted.any() else known


def _probes(site: BoundedPoint, inside: bool) -> Array:
    """Return points across the box. Unless they must be `inside`, half go far beyond it."""
    xp, random = namespace(site), np.random.RandomState(0)
    shares, powers = random.uniform(-1, 1, (2, len(site.x), PROBES)).astype(site.x.dtype)
    lower, upper, x = site.lower[:, None], site.upper[:, None], site.x[:, None]
    points = xp.clip(x + shares * site.span[:, None], lower, upper)
    if not inside:
        far = (points + shares * site.size[:, None]) * 10 ** (_DECADES * powers)
        points = xp.where((np.arange(PROBES) % 2 == 0)[None], points, far)
    return xp.where(site.integer[:, None], xp.clip(xp.round(points), lower, upper), points)
