"""The Jacobian of a traced function, and from it the local model of a sum of squares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import materialised
from gdsjax._jax import Jaxpr
from gdsjax._problem.derivatives import fallback
from gdsjax._problem.tracing.code import Code, abstract, derived, or_else
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._types import Array, PyTree

_GOLDEN = (5**0.5 - 1) / 2


def local_model(residuals: TracedFunction, x: jax.ShapeDtypeStruct) -> TracedFunction | None:
    """Return `_model` of the residuals, or None if JAX has no forward derivative of them."""
    return _derived(_model, residuals, x)


def with_normals(constraint: TracedFunction, x: jax.ShapeDtypeStruct) -> TracedFunction | None:
    """Return `_filled_columns` of a constraint, or likewise None."""
    return _derived(_filled_columns, constraint, x)


def _derived(rule: Any, function: TracedFunction, x: jax.ShapeDtypeStruct) -> TracedFunction | None:
    code, operands = function.code, function.operands

    def make() -> Jaxpr:
        return jax.make_jaxpr(functools.partial(rule, code))(x, x, x, x, *map(abstract, operands))

    return or_else(lambda: TracedFunction(operands, derived((code, rule), make, 4)), None)


def _filled_columns(
    code: Code, x: Array, lengths: Array, below: Array, above: Array, *operands: PyTree
) -> list[Array]:
    """Return the values, and their derivatives by each variable times its length, in rows."""

    def residuals_at(x: Array) -> Array:
        return code.at(x, *operands)[0]

    if code.cost.looped:
        forward = functools.partial(jax.jvp, residuals_at, (x,))
        residuals, columns = jax.vmap(forward, out_axes=(None, 0))((jnp.diag(lengths),))
    else:  # unless the linear map is stored, XLA repeats the model's sines for each column
        residuals, along = materialised(jax.linearize(residuals_at, x))
        columns = jax.vmap(along)(jnp.diag(lengths))
    # In units of the lengths, as the columns are.
    units = jnp.where(lengths > 0, lengths, 1)
    columns, _ = fallback.filled(
        lambda shift: residuals_at(jnp.clip(x + shift[:, 0] * units, below, above)),
        jnp.zeros_like(x)[:, None],
        (((below - x) / units)[:, None], ((above - x) / units)[:, None]),
        *materialised((residuals, columns)),
    )
    # What is still unknown has no value on either side, so no step could use it.
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    return [residuals, columns]


def _model(
    code: Code, x: Array, lengths: Array, below: Array, above: Array, *operands: PyTree
) -> list[Array]:
    """Return the sum of squares, J'r, J'J, a mark for each column, and the residuals' pattern."""

    residuals, columns = _filled_columns(code, x, lengths, below, above, *operands)
    rows = materialised(jnp.concatenate([columns, residuals[None]]))
    columns, residuals = rows[:-1], rows[-1]
    products = jnp.matmul(rows, rows.T, precision="highest")
    value = (residuals * residuals).sum()
    # Uneven weights, so that a column which only shifts along the data gets another mark.
    weights = (1 + np.arange(len(residuals)) * _GOLDEN % 1).astype(x.dtype)
    marks = (jnp.abs(columns) * weights[None]).sum(1)
    # A wave that one of these lags misses shows in the other.
    lags = ((residuals[lag:] * residuals[:-lag]).sum() / value for lag in (1, 2))
    pattern = jnp.sqrt(len(residuals) * sum(correlation**2 for correlation in lags))
    if len(residuals) <= len(x):  # equations leave no noise to judge by, and may have many roots
        pattern = jnp.full_like(pattern, jnp.inf)
    return [value, products[-1, :-1], products[:-1, :-1], marks, pattern]


def with_jacobian(function: TracedFunction, x: Array) -> TracedFunction | None:
    """Return a function from a point and its variables' sizes to the values and columns.

    Return None if JAX cannot differentiate it.

    Forward mode takes memory in proportion to the data. The code has no rules of the user's for
    its derivatives, so it also goes through a `custom_vjp`.
    """
    types = [abstract(x), abstract(x)], [abstract(operand) for operand in function.operands]
    make = functools.partial(jax.make_jaxpr(functools.partial(_forward, function.code)), *types)
    try:
        return TracedFunction(function.operands, derived((function.code, _forward), make, 2))
    except Exception:  # each library refuses in its own way, and differences need no rule
        return None


def _forward(code: Code, inputs: list[Array], operands: list[Array]) -> list[Array]:
    x, size = inputs

    def along(tangent: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: code.at(x, *operands)[0], (x,), (tangent,))

    tangents = jax.numpy.diag(size)
    return list(jax.vmap(along, out_axes=(None, 1))(tangents))
