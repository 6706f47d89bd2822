"""The derivatives of a traced function, as traced functions of their own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from gdsjax._jax import Jaxpr
from gdsjax._problem.tracing.code import abstract, code_of, derived, keeping_types
from gdsjax._problem.tracing.function import Trace, TracedFunction
from gdsjax._types import Array, PyTree

Rule = Callable[..., list[Array]]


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
        code, operands = code_of(
            jaxpr(functools.partial(rule, traced.original), *inputs), len(inputs)
        )
        return TracedFunction(operands, code)

    def applied(inputs: list[Array], operands: list[Array]) -> list[Array]:
        return rule(lambda x: function.code.at(x, *operands)[0], *inputs)

    types = [abstract(operand) for operand in function.operands]
    code = derived((function.code, rule), lambda: jaxpr(applied, inputs, types), len(inputs))
    return TracedFunction(function.operands, code)
