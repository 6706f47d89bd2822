"""Reads from a trace whether its derivatives can describe it."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp

from gdsjax._jax import Jaxpr, Var, inner_jaxprs, opened
from gdsjax._problem.tracing.code import Code, abstract, attempted
from gdsjax._problem.tracing.function import TracedFunction

_STEPS = frozenset("lt le gt ge floor ceil round sign rem argmin argmax stop_gradient".split())  # noqa: SIM905
_may_step: weakref.WeakKeyDictionary[Code, bool] = weakref.WeakKeyDictionary()


def may_step(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    """Whether x reaches an operation that can move the result without a derivative to show it."""
    code, operands = function.code, function.operands

    def read() -> bool:
        closed = jax.make_jaxpr(code.at)(x, *map(abstract, operands))
        return _steps(closed, [True] + [False] * len(operands))

    if code not in _may_step:
        _may_step[code] = attempted(read, True)
    return _may_step[code]


def _steps(closed: Jaxpr, varying_inputs: list[bool]) -> bool:
    jaxpr = opened(closed)[0]
    varying = {v for v, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inputs = [isinstance(v, Var) and v in varying for v in equation.invars]
        if not any(inputs):
            continue
        floats = [v for v in equation.outvars if _is_float(v)]
        varying.update(floats)
        if name in _STEPS or (name == "convert_element_type" and not floats):
            return True
        for inner in inner_jaxprs(equation):
            # What a loop carries may come to depend on x, so every float of a body counts.
            if _steps(inner, [*map(_is_float, opened(inner)[0].invars)]):
                return True
    return False


def _is_float(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.inexact))
