"""Rewrites `x @ matrix` as `matrix.T @ x`.

Under `vmap` the first form puts the points along the first axis of its result, and misses a CPU's
fast matrix routine. The second keeps them along the last, and is two to three times as fast.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, Var

from gdsjax._arrays import stored

_LARGEST_MATRIX = 2**14  # it is transposed in every tick, which a larger one may not repay
_VECTOR_TIMES_MATRIX = (((0,), (0,)), ((), ()))
_MATRIX_TIMES_VECTOR = (((1,), (0,)), ((), ()))


def with_points_last(jaxpr: Jaxpr, varying: Sequence[bool]) -> Jaxpr:
    """The same function. `varying` marks its leading inputs that differ from point to point."""
    tainted = {variable for variable, varies in zip(jaxpr.invars, varying, strict=False) if varies}
    equations = []
    for equation in jaxpr.eqns:
        inputs = [isinstance(v, Var) and v in tainted for v in equation.invars]
        if any(inputs):
            tainted.update(equation.outvars)
        equations.append(_rewritten(equation, inputs) if any(inputs) else equation)
    if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
        return jaxpr
    return jaxpr.replace(eqns=equations)


def _rewritten(equation: Any, varying: list[bool]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        closed = params["jaxpr"]
        inner = with_points_last(closed.jaxpr, varying)
        if inner is closed.jaxpr:
            return equation
        return equation.replace(params=params | {"jaxpr": closed.replace(jaxpr=inner)})
    if name != "dot_general" or params["dimension_numbers"] != _VECTOR_TIMES_MATRIX:
        return equation
    vector, matrix = (variable.aval for variable in equation.invars)
    if varying[1] or (vector.ndim, matrix.ndim) != (1, 2) or matrix.size > _LARGEST_MATRIX:
        return equation
    settings = {key: params[key] for key in ("precision", "preferred_element_type")}
    product = jax.jit(functools.partial(_transposed_product, **settings))
    (call,) = jax.make_jaxpr(product)(vector, matrix).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _transposed_product(vector: Array, matrix: Array, **settings: Any) -> Array:
    # Unless the transpose is stored, XLA folds it back into the product.
    return lax.dot_general(stored(matrix.T), vector, _MATRIX_TIMES_VECTOR, **settings)
