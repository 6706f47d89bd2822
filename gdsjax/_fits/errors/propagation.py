"""The standard errors of a function of a fit's variables, to first order.

The function's Jacobian meets a factor of the covariance and never the covariance itself, whose
condition number is the square, and whose entries may overflow.
"""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, length, namespace, without_gradient
from gdsjax._jax import on_device
from gdsjax._problem.derivatives.differences import BoundedPoint, differences
from gdsjax._result import Missing
from gdsjax._types import Array, Flag, PyTree

_UNBOUNDED = (Missing.UNDETERMINED, Missing.NO_FREEDOM)
_UNTRUSTED = (Missing.NO_GRADIENT, Missing.ROUGH, Missing.SKIPPED)
_GIVEN = (Missing.INTEGER, Missing.BOUND, Missing.CONSTRAINT)


def propagated(g: Callable[[PyTree], PyTree], fit: PyTree) -> tuple[PyTree, PyTree]:
    value = g(fit.x)
    site, missing = fit._basis.site, fit.missing
    errors = _joined([leaf for leaf in jax.tree.leaves(fit.stderr) if is_array(leaf)])
    in_jax = isinstance(fit.covariance, jax.Array)
    xp = namespace(value, errors, site, missing)
    if xp is np:
        site = BoundedPoint(
            *(a if a is None or a.dtype == bool else np.asarray(a, float) for a in site)
        )
    site, missing = jax.tree.map(xp.asarray, (site, missing))
    _check(value)

    def flat(vector: Array) -> Array:
        return _joined(jax.tree.leaves(g(_point(fit, vector))))

    with np.errstate(all="ignore"):
        columns = _columns(flat, site, in_jax, xp)
        doubted = _is_any(missing, _UNBOUNDED + _UNTRUSTED)
        # One output that steps makes a whole column of differences NaN.
        moves = (columns != 0) & ~(xp.isnan(columns) & doubted[None])
        moves |= _steps(flat, site, doubted, xp)
        known = missing == 0
        shares = xp.where(known, errors / site.size, 0)
        spread = xp.where(known[None], columns, 0) * shares[None]
        precise = {} if xp is np else {"precision": "highest"}
        found = length(xp.matmul(spread, xp.asarray(fit._basis.factor).T, **precise), 1)

    def depends_on(variables: Array) -> Array:
        return (moves & variables[None]).any(1)

    found = xp.where(depends_on(_is_any(missing, _GIVEN)) & ~depends_on(known), np.nan, found)
    found = xp.where(depends_on(_is_any(missing, _UNTRUSTED)), np.nan, found)
    found = xp.where(depends_on(_is_any(missing, _UNBOUNDED)), np.inf, found)
    return value, _like(value, found, fit.covariance.dtype)


def _check(value: PyTree) -> None:
    leaves = jax.tree.leaves(value)
    for leaf in leaves or [value]:
        if not is_traced(leaf) and not is_array(np.asarray(leaf)):
            raise TypeError(f"g returned {leaf!r}: it must return arrays of numbers.")
        if np.iscomplexobj(leaf):
            raise TypeError("g returned a complex value: return its real and imaginary parts.")


def _is_any(missing: Array, reasons: tuple[Missing, ...]) -> Array:
    return (missing[:, None] == np.array([reasons], np.int32)).any(1)


def _joined(leaves: list[PyTree]) -> Array:
    xp = namespace(leaves)
    parts = [xp.ravel(xp.asarray(leaf)) for leaf in leaves]
    return xp.concatenate([p if p.dtype.kind == "f" else p.astype(float) for p in parts])


def _point(fit: PyTree, vector: Array) -> PyTree:
    """Return `fit.x`, with the real variables that are not fixed taken from `vector`."""
    structure: Any
    errors, structure = jax.tree.flatten(fit.stderr)
    leaves, taken = structure.flatten_up_to(fit.x), 0
    for i, (leaf, error) in enumerate(zip(leaves, errors, strict=True)):
        if not is_array(error):
            continue
        own, taken = slice(taken, taken + error.size), taken + error.size
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
            xp = namespace(vector, leaf, fit._basis.site)
            # As a shift, since the site holds a choice's index and not its value.
            shift = (vector[own] - xp.asarray(fit._basis.site.x)[own]).reshape(error.shape)
            leaves[i] = (xp.asarray(without_gradient(leaf), shift.dtype) + shift)[()]
    return structure.unflatten(leaves)


def _columns(
    flat: Callable[[Array], Array], site: BoundedPoint, in_jax: bool, xp: ModuleType
) -> Array:
    """Differentiate `g` by each variable.

    By JAX in float64 where it can, and else by differences inside the bounds.
    """

    def forward() -> Array:
        def along(tangent: Array) -> Array:
            return jax.jvp(flat, (jnp.asarray(site.x),), (tangent,))[1]

        return jax.vmap(along, out_axes=1)(jnp.diag(site.size))

    def measure(points: Array) -> Array:
        if xp is jnp:
            return jax.vmap(flat, 1, 1)(points)
        return np.stack([flat(point) for point in points.T], 1).astype(float)

    if xp is jnp:
        # A NaN may be 0 * inf, as at a dose of 0, where the variable has no effect.
        columns, step = forward(), site.inwards(site.longest_step / 4)
        is_flat = measure(site.x[:, None] + jnp.diag(step)) == flat(site.x)[:, None]
        return without_gradient(jnp.where(jnp.isnan(columns) & is_flat, 0, columns))
    own = None
    # g may be NumPy code, or JAX code that only works in its own float type.
    for x64 in (True, False) if in_jax else ():
        with contextlib.suppress(Exception), jax.enable_x64(x64):
            own = np.asarray(forward(), float)
            break
    if own is not None and np.isfinite(own).all():
        return own
    values = flat(site.x)
    eps = float(np.finfo(values.dtype).eps)
    found = differences(measure, site, values.astype(float), site.movable, eps).columns
    return found if own is None else np.where(np.isfinite(own), own, found)


def _steps(
    flat: Callable[[Array], Array], site: BoundedPoint, doubted: Array, xp: ModuleType
) -> Flag:
    """Find the outputs that a long move of each `doubted` variable changes, as at a step."""
    if xp is np and not doubted.any():
        return np.False_
    up, down = (xp.where(doubted, sign * site.longest_step, 0) for sign in (1, -1))
    moved = [xp.clip(site.x + step, site.lower, site.upper) for step in (up, down)]
    eye = np.eye(len(doubted), dtype=bool)
    points = [xp.where(eye, end[None], site.x[None]) for end in moved]
    points = xp.concatenate([site.x[None], *points])
    values = jax.vmap(flat)(points) if xp is jnp else np.stack([*map(flat, points)])
    return (values[1:] != values[:1]).reshape(2, len(eye), -1).any(0).T & doubted[None]


def _like(value: PyTree, errors: Array, dtype: np.dtype) -> PyTree:
    """Put `errors` in the structure and the types of `value`. A whole number has no error."""
    xp, taken = namespace(errors), 0

    def take(leaf: PyTree) -> PyTree:
        nonlocal taken
        array = xp.asarray(leaf)
        own, taken = errors[taken : taken + array.size].reshape(array.shape), taken + array.size
        own = (
            own.astype(array.dtype) if array.dtype.kind == "f" else xp.full_like(own, np.nan, dtype)
        )
        return on_device(own) if isinstance(leaf, jax.Array) else own[()]

    return jax.tree.map(take, value)
