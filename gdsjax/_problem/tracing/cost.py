"""Rough costs of one evaluation, read from its jaxpr."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from gdsjax._jax import Equation, Jaxpr, Var, inner_jaxprs, jaxpr_and_consts
from gdsjax._types import Atom

_LIVE_TEMPORARIES = 4  # arrays of the largest size that are taken to be alive at once
_PRODUCTS = 2  # in a matrix product, which take as long as one other operation
_WHILE_ITERATIONS = 100  # a guess, since the count depends on the data
# Up to so many terms, adding one after another is about as precise as adding in a tree.
_SHORT_SUM, _SHORT_DOUBLE_SUM = 256, 4096
_DOUBLE_BYTES = 8
# The compiler may join a sum of sums into one, also across these.
_BETWEEN_SUMS = frozenset(
    "reshape squeeze transpose broadcast_in_dim convert_element_type copy mul div neg".split()  # noqa: SIM905
)


class Cost(NamedTuple):
    """The defaults stand for a function that cannot be read."""

    memory: int = 1  # bytes
    operations: int = 0
    equations: int = 0
    long_sums: bool = False
    calls_back: bool = False
    looped: int = 0  # equations inside a `while_loop`


def together(costs: Sequence[Cost]) -> Cost:
    """Add up the costs of functions that run one after another."""
    memory, operations, equations, long_sums, calls_back, looped = zip(Cost(), *costs, strict=True)
    return Cost(
        max(memory), sum(operations), sum(equations), any(long_sums), any(calls_back), sum(looped)
    )


def estimate(jaxpr: Jaxpr) -> Cost:
    return together([Cost(long_sums=_has_long_sum(jaxpr)), *map(_of_equation, jaxpr.eqns)])


def _of_equation(equation: Atom) -> Cost:
    arrays = [v.aval for v in equation.outvars if hasattr(v.aval, "shape")]
    sizes = [math.prod(array.shape) for array in arrays]
    operations = sum(sizes)
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        operations *= -(-math.prod(equation.invars[0].aval.shape[at] for at in summed) // _PRODUCTS)
    inner = together([estimate(jaxpr_and_consts(part)[0]) for part in inner_jaxprs(equation)])
    own = (_LIVE_TEMPORARIES * s * a.dtype.itemsize for s, a in zip(sizes, arrays, strict=True))
    return Cost(
        max([inner.memory, *own]),
        _repeats(equation) * (inner.operations or operations),
        inner.equations + 1,
        inner.long_sums,
        inner.calls_back or "callback" in equation.params,
        inner.equations if equation.primitive.name == "while" else inner.looped,
    )


def _has_long_sum(jaxpr: Jaxpr) -> bool:
    terms: dict[Atom, int] = {}  # how many have been added into each element of a variable
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        count = max((terms.get(v, 1) for v in equation.invars if isinstance(v, Var)), default=1)
        if name in ("reduce_sum", "dot_general"):
            added = equation.invars[0].aval
            axes = params["axes"] if "axes" in params else params["dimension_numbers"][0][0]
            count *= math.prod(added.shape[axis] for axis in axes)
            if count > (_SHORT_DOUBLE_SUM if added.dtype.itemsize >= _DOUBLE_BYTES else _SHORT_SUM):
                return True
        elif name not in _BETWEEN_SUMS:
            continue
        terms[equation.outvars[0]] = count
    return False


def _repeats(equation: Equation) -> int:
    name = equation.primitive.name
    if name == "scan":
        return equation.params["length"]
    return _WHILE_ITERATIONS if name == "while" else 1
