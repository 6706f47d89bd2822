"""Derivatives of the optimum, by the implicit function theorem and not through the loop.

At the optimum the Lagrangian is stationary in the free variables and the active constraints
hold. Differentiating those equations gives one linear system for the change in `x`. Only reverse
mode is used, since that is all that a `custom_vjp` offers.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from gdsjax._problem.functions.constraints import Limits
from gdsjax._result import Result
from gdsjax._search.multipliers import TOUCHING, gaps_to_bounds, held, held_by_bounds, rows_of
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree


class _Parameters(NamedTuple):
    """Everything that the optimum can be differentiated by."""

    functions: tuple[PyTree, ...]  # the objective, then the constraints
    limits: Limits | None
    lower: Array
    upper: Array


class _Optimum(NamedTuple):
    x: Array
    fun: Array
    span: Array  # of each variable
    touch: Array  # a gap this small is none
    integer: Array
    periodic: Array | None
    exists: Array  # if not, its derivatives are 0, so that they spoil no other problem's


class _Box(NamedTuple):
    lower: Array
    upper: Array
    span: Array


class _Active(NamedTuple):
    at_lower: Array
    at_upper: Array
    constraints: Array
    nearer_lower: Array  # of each constraint's two limits


def differentiable(task: Task, originals: tuple[PyTree, ...], x: Array, result: Result) -> Result:
    """Give the result's `x` and `fun` their derivatives.

    Its other floats get NaN, never a false zero.
    """
    box = task.space.box
    span = lax.stop_gradient(box.span(x))
    touch = TOUCHING * float(jnp.finfo(x.dtype).eps) * span
    integer = jnp.zeros(len(x), bool) if box.cell is None else box.cell[:, 0] > 0
    exists = task.space.valid & jnp.isfinite(result.fun)
    optimum = _Optimum(x, result.fun, span, touch, integer, box.periodic, exists)
    refused = None
    if task.plan.noisy or task.functions.hosted:
        refused = "a noisy objective" if task.plan.noisy else "a blackbox"
        originals = (task.functions,)
    parameters = _Parameters(originals, task.limits, box.lower[:, 0], box.upper[:, 0])
    x, fun, poison = _attach(refused, parameters, optimum)

    def without_derivative(leaf: PyTree) -> PyTree:
        is_float = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf + poison.astype(leaf.dtype) if is_float else leaf

    names = ("maxcv", "history", "minima", "multipliers")
    others = {name: jax.tree.map(without_derivative, getattr(result, name)) for name in names}
    return dataclasses.replace(
        result,
        x=task.plan.layout.build(x, task.space.constants),
        fun=jnp.asarray(fun),
        **others,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    refused: str | None, parameters: _Parameters, optimum: _Optimum
) -> tuple[Array, Array, Array]:
    return optimum.x, optimum.fun, jnp.zeros_like(optimum.fun)


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(refused: str | None, primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (parameters, optimum), (change, _) = primals, tangents
    if refused:
        raise TypeError(
            f"The optimum of {refused} cannot be differentiated. Write fun and the constraints as "
            "deterministic JAX functions, or wrap args in jax.lax.stop_gradient."
        )
    # Through `_attach` again, so that derivatives of this rule see x move too.
    x, fun, zero = _attach(refused, parameters, optimum)
    with jax.default_matmul_precision("highest"):
        x_change, fun_change = _sensitivity(parameters, change, optimum._replace(x=x))
    return (x, fun, zero), (x_change, fun_change, fun_change * np.nan)


def _objective(x: Array, parameters: _Parameters) -> Array:
    return parameters.functions[0](x)


def _constraints(x: Array, parameters: _Parameters) -> Array:
    return jnp.concatenate([jnp.zeros(0, x.dtype), *(f(x) for f in parameters.functions[1:])])


def _second(
    function: Callable[[Array, PyTree], Array], x: Array, other: PyTree, box: _Box
) -> PyTree:
    """Return the derivatives of the gradient in `x`, by `x` and by `other`, along a leading axis.

    An ODE solver's adjoint, or a rule that calls Python, may have none. Then differences serve.
    """
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):
        return jax.jacrev(jax.grad(function), (0, 1))(x, other)
    share = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    step = share * jnp.maximum(jnp.abs(x), share * box.span)
    ends = jnp.clip(jnp.stack([x + step, x - step]), box.lower[None], box.upper[None])
    widths = jnp.where(ends[0] > ends[1], ends[0] - ends[1], 1)

    def quotient(i: Array) -> PyTree:
        gradients = jax.vmap(
            lambda end: jax.grad(function, (0, 1))(jnp.asarray(x).at[i].set(end), other)
        )
        return jax.tree.map(
            lambda s: (s[0] - s[1]) / widths[i].astype(s.dtype), gradients(ends[:, i])
        )

    return lax.map(quotient, jnp.arange(len(x)))


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _active(parameters: _Parameters, optimum: _Optimum) -> _Active:
    x, span, limits = optimum.x, optimum.span, parameters.limits
    outwards, gaps = gaps_to_bounds(
        x, parameters.lower, parameters.upper, optimum.touch, optimum.periodic
    )
    at_lower = outwards < 0
    slope = jax.grad(_objective)(x, parameters)
    pinned = optimum.integer | (span == 0) | ((gaps == 0) & ~jnp.isfinite(slope))
    slope = jnp.where(pinned, 0, slope)

    def stiffness(function: Callable[[Array], Array], force: Array) -> Array:
        """Return the curvature, and enough more that no step leaves the range."""
        box = _Box(parameters.lower, parameters.upper, span)
        hessian, _ = _second(lambda x, _: function(x), x, None, box)
        return _finite(jnp.abs(jnp.diagonal(hessian)) + force / span)

    own = stiffness(lambda x: _objective(x, parameters), jnp.abs(slope))
    on_bound: Array = held_by_bounds(-outwards * slope, own, gaps) & ((gaps == 0) | (own > 0))
    active: Array = jnp.zeros(0, bool)
    nearer_lower = active
    if limits is not None:
        values, jacobian = _constraints(x, parameters), jax.jacrev(_constraints)(x, parameters)
        rows, signs = rows_of(outwards, gaps, pinned, optimum.touch, values, jacobian, limits)
        nearer_lower, normals = signs < 0, rows.normals[len(x) :]
        # A first pass finds rough multipliers, which give the second the Lagrangian's curvature.
        force = jnp.maximum(jnp.abs(slope * span).max(), jnp.finfo(x.dtype).tiny ** 0.5)
        least = jnp.where(pinned, 1, force / span**2)
        guess, weights = held(
            slope, own + least, rows, jnp.append(on_bound, jnp.zeros_like(nearer_lower))
        )
        weights = weights[len(x) :]
        curved = stiffness(
            lambda x: _objective(x, parameters) + (signs * weights) @ _constraints(x, parameters),
            jnp.abs(slope) + jnp.abs(weights) @ jnp.abs(normals),
        )
        found = held(slope, jnp.where(curved > 0, curved, least), rows, guess)[0]
        on_bound, active = found[: len(x)], found[len(x) :]
    on_bound |= pinned
    return _Active(on_bound & at_lower, on_bound & ~at_lower, active, nearer_lower)


def _sensitivity(
    parameters: _Parameters, change: _Parameters, optimum: _Optimum
) -> tuple[Array, Array]:
    x, span = optimum.x, optimum.span
    at_lower, at_upper, active, nearer_lower = _active(*lax.stop_gradient((parameters, optimum)))
    free = ~(at_lower | at_upper)
    jacobian = jnp.where(active[:, None] & free[None], jax.jacrev(_constraints)(x, parameters), 0)
    idle = jnp.diag((~active).astype(x.dtype))
    slope = jnp.where(free, jax.grad(_objective)(x, parameters), 0)
    scaled = jacobian * span[None]
    multipliers = -jnp.linalg.solve(scaled @ scaled.T + idle, scaled @ (slope * span))

    def residuals(x: Array, parameters: _Parameters) -> Array:
        if parameters.limits is None:
            return jnp.zeros(0, x.dtype)
        lower, upper = parameters.limits.lower[:, 0], parameters.limits.upper[:, 0]
        limit = jnp.where(nearer_lower, lower, upper)
        return jnp.where(active, _constraints(x, parameters) - limit, 0)

    def lagrangian(x: Array, parameters: _Parameters) -> Array:
        return _objective(x, parameters) + multipliers @ residuals(x, parameters)

    leaves, structure = jax.tree.flatten(parameters)
    changes = dict(enumerate(jax.tree.leaves(change)))
    changes = {
        at: c
        for at, c in changes.items()
        if not isinstance(c, SymbolicZero) and jax.typeof(c).dtype != jax.dtypes.float0
    }

    def moving(function: Callable[[Array, _Parameters], Array]) -> Callable[[Array, PyTree], Array]:
        """Make it a function of the parameters that change. A bound carries its variable along."""

        def moved_function(x: Array, moved: dict[int, Array]) -> Array:
            new = jax.tree.unflatten(structure, [moved.get(at, a) for at, a in enumerate(leaves)])
            if not {len(leaves) - 2, len(leaves) - 1}.isdisjoint(moved):
                shift = jnp.where(
                    at_lower, new.lower - parameters.lower, new.upper - parameters.upper
                )
                x = x + jnp.where(free | optimum.integer, 0, shift)
            return function(x, new)

        return moved_function

    def along(derivatives: dict[int, Array], like: Array) -> Array:
        known = {at: jnp.where(optimum.exists, d, 0) for at, d in derivatives.items()}
        products = (jnp.tensordot(known[at], c, jnp.ndim(c)) for at, c in changes.items())
        return sum((product.real.astype(x.dtype) for product in products), jnp.zeros_like(like))

    here = {at: leaves[at] for at in changes}
    fun_change = along(jax.grad(moving(lagrangian), 1)(x, here), optimum.fun)
    carried = jax.jvp(functools.partial(moving(lambda x, _: x), x), (here,), (changes,))[1]
    hessian, mixed = _second(
        moving(lagrangian), x, here, _Box(parameters.lower, parameters.upper, span)
    )
    drift = along(jax.jacrev(moving(residuals), 1)(x, here), multipliers)
    imbalance = jnp.concatenate([jnp.where(free, along(mixed, x), 0), drift])
    hessian = jnp.where(free[:, None] & free[None], hessian, jnp.eye(len(x), dtype=x.dtype))
    system = jnp.block([[hessian, jacobian.T], [jacobian, idle]])
    system = jnp.where(optimum.exists, system, jnp.eye(len(system), dtype=x.dtype))
    return carried - jnp.linalg.solve(system, imbalance)[: len(x)], fun_change
