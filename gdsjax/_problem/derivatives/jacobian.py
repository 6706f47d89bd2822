"""The derivatives of a traced function, as traced functions of their own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import materialised
from gdsjax._jax import Jaxpr
from gdsjax._problem.derivatives import differences
from gdsjax._problem.tracing.code import Code, abstract, code_of, derived, keeping_types, or_else
from gdsjax._problem.tracing.function import Trace, TracedFunction
from gdsjax._types import Array, PyTree

Rule = Callable[..., list[Array]]

_GOLDEN = (5**0.5 - 1) / 2


def _reverse(function: Callable[[Array], Array], x: Array, *weights: Array) -> list[Array]:
    value, pull_back = jax.vjp(function, x)
    return [*pull_back(*weights)] if weights else [value, *pull_back(jnp.ones_like(value))]


def _forward(function: Callable[[Array], Array], x: Array, *weights: Array) -> list[Array]:
    """Differentiate in forward mode, at the cost of one evaluation for each variable."""

    def total(x: Array) -> tuple[Array, Array]:
        value = jnp.sum(function(x) * weights[0]) if weights else function(x)
        return value, value

    slope, value = jax.jacfwd(total, has_aux=True)(x)
    return [slope] if weights else [value, slope]


def with_slope(name: str, traced: Trace, x: jax.ShapeDtypeStruct) -> TracedFunction:
    """Return a function from a point to the objective's value and gradient."""
    return _differentiated(name, traced, [x])


def pull_back(name: str, traced: Trace, x: jax.ShapeDtypeStruct) -> TracedFunction:
    """Return a function from a point and weights to the gradient of a constraint's weighted sum."""
    weights = jax.ShapeDtypeStruct((traced.function.outputs,), x.dtype)
    return _differentiated(name, traced, [x, weights])


def _differentiated(name: str, traced: Trace, inputs: list[jax.ShapeDtypeStruct]) -> TracedFunction:
    try:
        return _by(_reverse, traced, inputs)
    except Exception as error:  # libraries refuse a mode with errors of any type
        try:
            return _by(_forward, traced, inputs)
        except Exception:
            raise TypeError(
                f"{name} cannot be differentiated by JAX, so method='gradient' cannot search it. "
                f"Give it a jax.custom_vjp, or use the default method, 'adaptive'. "
                f"JAX says: {error}"
            ) from error


def _by(rule: Rule, traced: Trace, inputs: list[jax.ShapeDtypeStruct]) -> TracedFunction:
    """Differentiate by `rule`, once for each code, since that takes many times as long as tracing.

    Code has dropped the user's own rules, so a function that has any is differentiated afresh.
    """
    function = traced.function

    def jaxpr(derivative: Rule, *types: PyTree) -> Jaxpr:
        with keeping_types(traced.has_64_bits):
            return jax.make_jaxpr(derivative)(*types)

    if traced.has_rules:
        code, operands = code_of(jaxpr(functools.partial(rule, traced.original), *inputs))
        return TracedFunction(operands, code)

    def applied(inputs: list[Array], operands: list[Array]) -> list[Array]:
        return rule(lambda x: function.code.at(x, *operands)[0], *inputs)

    types = [abstract(operand) for operand in function.operands]
    code = derived((function.code, rule), lambda: jaxpr(applied, inputs, types))
    return TracedFunction(function.operands, code)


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

    return or_else(lambda: TracedFunction(operands, derived((code, rule), make)), None)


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
    columns, _ = differences.filled(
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
    """Return the sum of squares, J'r, J'J, and a mark for each column."""
    residuals, columns = _filled_columns(code, x, lengths, below, above, *operands)
    rows = materialised(jnp.concatenate([columns, residuals[None]]))
    columns, residuals = rows[:-1], rows[-1]
    products = jnp.matmul(rows, rows.T, precision="highest")
    value = (residuals * residuals).sum()
    # Uneven weights, so that a column which only shifts along the data gets another mark.
    weights = (1 + np.arange(len(residuals)) * _GOLDEN % 1).astype(x.dtype)
    marks = (jnp.abs(columns) * weights[None]).sum(1)
    return [value, products[-1, :-1], products[:-1, :-1], marks]


def with_jacobian(function: TracedFunction, x: Array) -> TracedFunction | None:
    """Return a function from a point and its variables' sizes to the values and columns.

    Return None if JAX cannot differentiate it.

    Forward mode takes memory in proportion to the data.
    """
    types = [abstract(x), abstract(x)], [abstract(operand) for operand in function.operands]
    make = functools.partial(jax.make_jaxpr(functools.partial(_columns, function.code)), *types)
    try:
        return TracedFunction(function.operands, derived((function.code, _columns), make))
    except Exception:  # each library refuses in its own way, and differences need no rule
        return None


def _columns(code: Code, inputs: list[Array], operands: list[Array]) -> list[Array]:
    x, size = inputs

    def along(tangent: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: code.at(x, *operands)[0], (x,), (tangent,))

    tangents = jax.numpy.diag(size)
    return list(jax.vmap(along, out_axes=(None, 1))(tangents))
