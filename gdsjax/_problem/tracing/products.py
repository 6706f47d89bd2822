"""Rewrites `x @ matrix` as `matrix.T @ x`.

Under `vmap` the first form puts the points along the first axis of its result, and misses a CPU's
fast matrix routine. The second keeps them along the last, and is two to three times as fast.
"""

import functools
from typing import Any

import jax
from jax import lax

from gdsjax._arrays import materialised
from gdsjax._jax import Jaxpr, Var
from gdsjax._types import Array, Atom

_LARGEST_MATRIX = 2**14  # it is transposed in every iteration, which a larger one may not repay
_VECTOR_TIMES_MATRIX = (((0,), (0,)), ((), ()))
_MATRIX_TIMES_VECTOR = (((1,), (0,)), ((), ()))


def varying_variables(jaxpr: Jaxpr, inputs: int) -> set[Atom]:
    """Find the variables that may depend on the first `inputs` inputs."""
    varying = set(jaxpr.invars[:inputs])
    for equation in jaxpr.eqns:
        if any(isinstance(v, Var) and v in varying for v in equation.invars):
            written = (v for v in equation.invars if isinstance(v.aval, jax.ref.AbstractRef))
            varying.update(equation.outvars, written)
    return varying


def with_points_last(jaxpr: Jaxpr, inputs: int) -> Jaxpr:
    """Rewrite the products of a function whose first `inputs` inputs differ between points."""
    varying = varying_variables(jaxpr, inputs)
    return jaxpr.replace(eqns=[_rewritten(equation, varying) for equation in jaxpr.eqns])


def _rewritten(equation: Atom, varying: set[Atom]) -> Atom:
    name, params = equation.primitive.name, equation.params
    if name != "dot_general" or params["dimension_numbers"] != _VECTOR_TIMES_MATRIX:
        return equation
    vector, matrix = (variable.aval for variable in equation.invars)
    if [isinstance(v, Var) and v in varying for v in equation.invars] != [True, False]:
        return equation
    if (vector.ndim, matrix.ndim) != (1, 2) or matrix.size > _LARGEST_MATRIX:
        return equation
    settings = {key: params[key] for key in ("precision", "preferred_element_type")}
    product = jax.jit(functools.partial(_transposed_product, **settings))
    (call,) = jax.make_jaxpr(product)(vector, matrix).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _transposed_product(vector: Array, matrix: Array, **settings: Any) -> Array:
    # Unless the transpose is stored, XLA folds it back into the product.
    return lax.dot_general(materialised(matrix.T), vector, _MATRIX_TIMES_VECTOR, **settings)
