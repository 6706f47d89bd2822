"""Derivatives of the optimum, by the implicit function theorem and not through the loop.

At the optimum the Lagrangian is stationary in the free variables and the active constraints
hold. Differentiating those equations gives one linear system for the change in `x`.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gdsjax._problem.constraints import Limits
from gdsjax._problem.problem import Functions
from gdsjax._result import Result
from gdsjax._search.island import Island
from gdsjax._search.summary import best_record
from gdsjax._search.task import Task

# How near, as a share of each variable's range, a bound or constraint must be to count as active.
_NEAR = {4: 2e-3, 8: 2e-5}  # by the bytes in the float type
_ROUNDING = 100  # in units of the float type's epsilon


class _Parameters(NamedTuple):
    """Everything that the optimum can be differentiated by."""

    functions: Functions
    limits: Limits | None
    lower: Array
    upper: Array


class _Optimum(NamedTuple):
    x: Array
    fun: Array
    span: Array  # of each variable; for one with an open side, its size
    integer: Array


def differentiable(task: Task, group: Island, result: Result) -> Result:
    """`result`, with derivatives for `x` and `fun`. Its other floats get NaN, never zero."""
    box = task.space.box
    x = best_record(group).x
    span = 2 * box.half[:, 0]
    if box.tails is not None:
        span = jnp.where(box.tails.where[:, 0], jnp.abs(x) + box.tails.scale[:, 0], span)
    if box.log is not None:
        span = jnp.where(box.log[:, 0], x, span)
    integer = jnp.zeros(len(x), bool) if box.cell is None else box.cell[:, 0] > 0
    optimum = _Optimum(x, result.fun, lax.stop_gradient(span), integer)
    parameters = _Parameters(task.functions, task.limits, box.lower[:, 0], box.upper[:, 0])
    x, fun, poison = _attach(task.plan.noisy, parameters, optimum)

    def without_derivative(leaf: Any) -> Any:
        is_float = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf + poison.astype(leaf.dtype) if is_float else leaf

    others = jax.tree.map(without_derivative, (result.maxcv, result.history, result.minima))
    return dataclasses.replace(
        result,
        x=task.plan.layout.build(x, task.space.constants),
        fun=fun,
        **dict(zip(("maxcv", "history", "minima"), others, strict=True)),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(noisy: bool, parameters: _Parameters, optimum: _Optimum) -> tuple[Array, Array, Array]:
    return optimum.x, optimum.fun, jnp.zeros_like(optimum.fun)


@_attach.defjvp
def _attach_jvp(noisy: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (parameters, optimum), (change, _) = primals, tangents
    if noisy or parameters.functions.hosted:
        kind = "a noisy objective" if noisy else "a blackbox"
        raise TypeError(
            f"The optimum of {kind} cannot be differentiated. Write fun and the constraints as "
            "deterministic JAX functions, or wrap args in jax.lax.stop_gradient."
        )
    # Through `_attach` again, so that derivatives of this rule see x move too.
    x, fun, zero = _attach(noisy, parameters, optimum)
    with jax.default_matmul_precision("highest"):
        x_change, fun_change = _sensitivity(parameters, change, optimum._replace(x=x))
    return (x, fun, zero), (x_change, fun_change, fun_change * np.nan)


def _objective(x: Array, parameters: _Parameters) -> Array:
    return parameters.functions.objective.at(x)  # type: ignore[union-attr]


def _constraints(x: Array, parameters: _Parameters) -> Array:
    parts = [f.at(x) for f in parameters.functions.constraints]  # type: ignore[union-attr]
    return jnp.concatenate([jnp.zeros(0, x.dtype), *parts])


def _on_bound(parameters: _Parameters, optimum: _Optimum) -> tuple[Array, Array]:
    """Which variables rest on their lower bound, and which on their upper one."""
    x, span = optimum.x, optimum.span
    slope = jax.grad(_objective)(x, parameters)
    curve = jnp.abs(jnp.diagonal(jax.hessian(_objective)(x, parameters)))

    def rests(distance: Array, outwards: Array) -> Array:
        # A minimum that merely lies close to a bound is stationary; one on it is pushed against it.
        pushed = (outwards >= curve * distance) | (parameters.limits is not None)
        touching = distance <= _ROUNDING * jnp.finfo(x.dtype).eps * span
        return touching | (pushed & (distance <= _NEAR[x.dtype.itemsize] * span))

    return rests(x - parameters.lower, slope), rests(parameters.upper - x, -slope)


def _sensitivity(
    parameters: _Parameters, change: _Parameters, optimum: _Optimum
) -> tuple[Array, Array]:
    x, limits = optimum.x, parameters.limits
    at_lower, at_upper = _on_bound(*lax.stop_gradient((parameters, optimum)))
    free = ~(at_lower | at_upper | optimum.integer)
    carried = jnp.where(at_lower, change.lower, jnp.where(at_upper, change.upper, 0))
    carried = jnp.where(optimum.integer, 0, carried)

    values = _constraints(x, parameters)
    jacobian = jnp.where(free[None], jax.jacrev(_constraints)(x, parameters), 0)
    active = nearer_lower = jnp.zeros(0, bool)
    if limits is not None:
        above, below = values - limits.lower[:, 0], limits.upper[:, 0] - values
        reach = (jnp.abs(jacobian) * optimum.span[None]).sum(1)
        slack = _NEAR[x.dtype.itemsize] * reach + limits.tol[:, 0]
        active, nearer_lower = (jnp.minimum(above, below) <= slack) & (reach > 0), above < below
    jacobian = jnp.where(active[:, None], jacobian, 0)
    idle = jnp.diag((~active).astype(x.dtype))
    slope = jnp.where(free, jax.grad(_objective)(x, parameters), 0)
    scaled = jacobian * optimum.span[None]
    multipliers = -jnp.linalg.solve(scaled @ scaled.T + idle, scaled @ (slope * optimum.span))

    def residuals(x: Array, parameters: _Parameters) -> Array:
        if parameters.limits is None:
            return jnp.zeros(0, x.dtype)
        lower, upper = parameters.limits.lower[:, 0], parameters.limits.upper[:, 0]
        limit = jnp.where(nearer_lower, lower, upper)
        return jnp.where(active, _constraints(x, parameters) - limit, 0)

    def lagrangian(x: Array, parameters: _Parameters) -> Array:
        return _objective(x, parameters) + multipliers @ residuals(x, parameters)

    def conditions(x: Array, parameters: _Parameters) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lagrangian)(x, parameters)
        return value, jnp.concatenate([jnp.where(free, gradient, 0), residuals(x, parameters)])

    _, (fun_change, imbalance) = jax.jvp(conditions, (x, parameters), (carried, change))
    hessian = jax.hessian(lagrangian)(x, parameters)
    hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(x), dtype=x.dtype))
    system = jnp.block([[hessian, jacobian.T], [jacobian, idle]])
    return carried - jnp.linalg.solve(system, imbalance)[: len(x)], fun_change
