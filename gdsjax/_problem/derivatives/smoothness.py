"""Whether a function's trace holds anything that could mislead a descent."""

import weakref
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from gdsjax._jax import Jaxpr, Var, inner_jaxprs, jaxpr_and_consts
from gdsjax._problem.tracing.code import Code, abstract, or_else
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._types import Unchecked

_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem", "stop_gradient"})
_GUARDS = frozenset({"eq", "ne", "is_finite"})  # whose results change only at single points
_WAVES = frozenset({"sin", "cos", "tan"})
_known: weakref.WeakKeyDictionary[Code, frozenset[str]] = weakref.WeakKeyDictionary()


def may_step(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    """Return whether x reaches an operation whose result can jump, unseen by derivatives."""
    return bool(_operations_on_x(function, x) & _STEPS)


def may_ripple(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    return bool(_operations_on_x(function, x) & _WAVES)


def _operations_on_x(function: TracedFunction, x: jax.ShapeDtypeStruct) -> frozenset[str]:
    code, operands = function.code, function.operands

    def read() -> frozenset[str]:
        closed = jax.make_jaxpr(code.at)(x, *map(abstract, operands))
        return frozenset(_reached(closed, [True] + [False] * len(operands)))

    if code not in _known:
        _known[code] = or_else(read, _STEPS | _WAVES)
    return _known[code]


def _reached(closed: Jaxpr, varying_inputs: list[bool]) -> Iterator[str]:
    """Name the operations on floats that depend on these inputs."""
    jaxpr = jaxpr_and_consts(closed)[0]
    varying = {v for v, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if not any(isinstance(v, Var) and v in varying for v in equation.invars):
            continue
        floats = [v for v in equation.outvars if _is_float(v)]
        varying.update(floats)
        # What is not a float, such as a comparison or an index, can only jump.
        yield name if floats or name in _GUARDS or inner_jaxprs(equation) else "floor"
        for inner in inner_jaxprs(equation):
            # What a loop carries may come to depend on x, so every float of a body counts.
            yield from _reached(inner, [*map(_is_float, jaxpr_and_consts(inner)[0].invars)])


def _is_float(variable: Unchecked) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.inexact))
