"""Builds a `Fit` from a search's result and the errors of the searched variables."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_array, is_traced, namespace
from gdsjax._fits.errors.covariance import Uncertainty
from gdsjax._fits.fit import Fit, FitDetails
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._jax import on_device
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.layout import Layout
from gdsjax._result import Missing, Result
from gdsjax._types import Array, PyTree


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


def assembled(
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
        covariance=as_array(covariance[order[:, None], order[None]]),
        missing=missing[order],
        dof=found.dof if xp is jnp else int(found.dof),
        _basis=basis,
    )


def _padded(vector: Array) -> Array:
    """Append a 0, which stands for the variables that are fixed."""
    return namespace(vector).concatenate([vector, np.zeros(1, vector.dtype)])
