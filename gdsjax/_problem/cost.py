"""Rough costs of one evaluation, read from its jaxpr."""

import math
from typing import Any, NamedTuple

import jax

_LIVE_TEMPORARIES = 4  # arrays of the largest size that are taken to be alive at once
_WHILE_ITERATIONS = 100  # a guess, since the count depends on the data


class Cost(NamedTuple):
    memory: int  # bytes
    operations: int


def estimate(jaxpr: Any) -> Cost:
    largest, operations = 1, 0
    for equation in jaxpr.eqns:
        arrays = [v.aval for v in equation.outvars if hasattr(v.aval, "shape")]
        sizes = [math.prod(array.shape) for array in arrays]
        inner = [estimate(part) for part in _inner_jaxprs(equation)]
        own = (_LIVE_TEMPORARIES * s * a.dtype.itemsize for s, a in zip(sizes, arrays, strict=True))
        largest = max(largest, *own, *(cost.memory for cost in inner), 1)
        operations += _repeats(equation) * (sum(cost.operations for cost in inner) or sum(sizes))
    return Cost(largest, operations)


def _inner_jaxprs(equation: Any) -> list[Any]:
    """JAX's own helper for this has moved between releases."""
    values = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
    return [value for value in values if hasattr(value, "eqns")]


def _repeats(equation: Any) -> int:
    name = equation.primitive.name
    if name == "scan":
        return equation.params["length"]
    return _WHILE_ITERATIONS if name == "while" else 1
