"""Rough costs of one evaluation, read from its jaxpr."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

_LIVE_TEMPORARIES = 4  # arrays of the largest size that are taken to be alive at once
_WHILE_ITERATIONS = 100  # a guess, since the count depends on the data
# Up to so many terms, adding one after another is about as precise as adding in a tree.
_SHORT_SUM, _SHORT_DOUBLE_SUM = 256, 4096
_DOUBLE_BYTES = 8


class Cost(NamedTuple):
    """The defaults stand for a function that cannot be read."""

    memory: int = 1  # bytes
    operations: int = 0
    long_sums: bool = False


def together(costs: Sequence[Cost]) -> Cost:
    """Of functions that run one after another."""
    memory, operations, long_sums = zip(Cost(), *costs, strict=True)
    return Cost(max(memory), sum(operations), any(long_sums))


def estimate(jaxpr: Any) -> Cost:
    return together([_of_equation(equation) for equation in jaxpr.eqns])


def _of_equation(equation: Any) -> Cost:
    arrays = [v.aval for v in equation.outvars if hasattr(v.aval, "shape")]
    sizes = [math.prod(array.shape) for array in arrays]
    inner = together([estimate(part) for part in _inner_jaxprs(equation)])
    own = (_LIVE_TEMPORARIES * s * a.dtype.itemsize for s, a in zip(sizes, arrays, strict=True))
    return Cost(
        max([inner.memory, *own]),
        _repeats(equation) * (inner.operations or sum(sizes)),
        inner.long_sums or _is_long_sum(equation),
    )


def _is_long_sum(equation: Any) -> bool:
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return False
    params, terms = equation.params, equation.invars[0].aval
    axes = params["axes"] if "axes" in params else params["dimension_numbers"][0][0]
    short = _SHORT_DOUBLE_SUM if terms.dtype.itemsize >= _DOUBLE_BYTES else _SHORT_SUM
    return math.prod(terms.shape[axis] for axis in axes) > short


def _inner_jaxprs(equation: Any) -> list[Any]:
    """JAX's own helper for this has moved between releases."""
    values = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
    return [value for value in values if hasattr(value, "eqns")]


def _repeats(equation: Any) -> int:
    name = equation.primitive.name
    if name == "scan":
        return equation.params["length"]
    return _WHILE_ITERATIONS if name == "while" else 1
