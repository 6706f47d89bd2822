"""The code of a trace, without its data. Equal traces share one object, and so one program."""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._cache import Cache
from gdsjax._jax import Jaxpr, Var, jaxpr_and_consts, run
from gdsjax._problem.tracing.cost import Cost, estimate
from gdsjax._problem.tracing.survey import content, is_64_bits, replay, survey
from gdsjax._types import Array, PyTree

_CACHED_CODES = 64
_EQUATIONS_IN_A_PROGRAM = 2000  # about; more than these make a program count as several
_UNKNOWN_COST = Cost(long_sums=True)
_ARRAY, _WIDE = "array", "wide"  # where a constant lies, if not in the vector of its type

Value = TypeVar("Value")
AtPoint = Callable[..., list[Array]]  # of one point's inputs, and the operands


@dataclass(frozen=True, eq=False)
class Code:
    at: AtPoint
    evaluate: Callable[..., list[Array]]  # see `_evaluate`
    shapes: tuple[tuple[int, ...], ...]  # of its outputs at one point
    cost: Cost
    depends_on_x: bool


def weight(cost: Cost) -> float:
    """Return the memory that a program with this code holds, in ordinary programs."""
    return 1 + cost.equations / _EQUATIONS_IN_A_PROGRAM


_codes = Cache(_CACHED_CODES)


def code_of(closed: Jaxpr) -> tuple[Code, list[PyTree]]:
    """Return the code, and the operands that follow the trace's own inputs."""
    try:
        return _shared(closed)
    except Exception:  # sharing only saves time, so it is never why a function does not run
        return _as_it_is(closed)


def _shared(closed: Jaxpr) -> tuple[Code, list[PyTree]]:
    """Return code that equal traces share, and its operands.

    Numbers are packed into one vector of each type, since every operand costs time in a call.
    """
    found = survey(closed)
    arrays: list[PyTree] = []
    wide: list[PyTree] = []
    numbers: dict[np.dtype, list[PyTree]] = defaultdict(list)
    places: list[tuple[np.dtype | str, int]] = []
    for constant in found.constants:
        kind: np.dtype | str
        if _would_be_narrowed(constant):
            kind, group = _WIDE, wide
        elif isinstance(constant, np.ndarray) and not constant.shape:
            kind, group = constant.dtype, numbers[constant.dtype]
        else:
            kind, group = _ARRAY, arrays
        places.append((kind, len(group)))
        group.append(constant if isinstance(constant, jax.Array) else np.asarray(constant))
    operands = [*arrays, *(np.array(group, dtype) for dtype, group in numbers.items())]

    def rebuilt(inputs: Sequence[PyTree], operands: Sequence[PyTree]) -> list[PyTree]:
        groups: dict[PyTree, PyTree] = dict(zip(numbers, operands[len(arrays) :], strict=True))
        groups |= {_ARRAY: operands, _WIDE: [np.array(constant) for constant in wide]}
        return replay(closed, [groups[kind][at] for kind, at in places], *inputs)

    def make() -> Jaxpr:
        inputs, types = ([*map(abstract, part)] for part in (closed.in_avals, operands))
        with keeping_types(found.has_64_bits):
            return jax.make_jaxpr(rebuilt)(inputs, types)

    return derived((found.form, tuple(places), *map(content, wide)), make), operands


def _as_it_is(closed: Jaxpr) -> tuple[Code, list[PyTree]]:
    """Return code that serves one call.

    Only the tracers of a caller's transformation are operands.
    """
    jaxpr, consts = jaxpr_and_consts(closed)
    count = len(closed.in_avals)

    def at(*inputs: PyTree) -> list[Array]:
        tracers = iter(inputs[count:])
        return run(jaxpr, [next(tracers) if is_traced(c) else c for c in consts], *inputs[:count])

    return _code(closed, at), [c for c in consts if is_traced(c)]


def derived(key: Hashable, make: Callable[[], Jaxpr]) -> Code:
    """Return the code that `key` stands for."""
    return _codes.get(key, lambda: _described(make()), lambda code: weight(code.cost))


def abstract(array: Array) -> jax.ShapeDtypeStruct:
    """Return an array's shape and type.

    Sharding and weak type are dropped, so that data from NumPy and from JAX share a program.
    """
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def keeping_types(has_64_bits: bool) -> contextlib.AbstractContextManager[object]:
    """Enable x64 if the trace needs it.

    A function may enable it for a part of itself, which JAX would narrow as it runs the trace.
    """
    return jax.enable_x64(True) if has_64_bits else contextlib.nullcontext()


def _would_be_narrowed(constant: PyTree) -> bool:
    """Return whether JAX would narrow a constant as an operand.

    It then stays in the code, and a new value compiles again.
    """
    return is_64_bits(constant) and abstract(constant).dtype != constant.dtype


def or_else(read: Callable[[], Value], otherwise: Value) -> Value:
    """Return `read()`, or `otherwise` if it raises.

    This is for readings of a trace that the function can run without.
    """
    try:
        return read()
    except Exception:
        return otherwise


def _described(closed: Jaxpr) -> Code:
    return _code(closed, functools.partial(run, *jaxpr_and_consts(closed)))


def _code(closed: Jaxpr, untyped: AtPoint) -> Code:
    jaxpr, _ = jaxpr_and_consts(closed)
    has_64_bits = or_else(lambda: survey(closed).has_64_bits, False)

    def at(*inputs: PyTree) -> list[Array]:
        with keeping_types(has_64_bits):
            return untyped(*inputs)

    # JAX 0.8 can mix up the points as it writes a batch to a ref.
    can_batch = not or_else(lambda: survey(closed).writes_refs, False)
    return Code(
        at=at,
        evaluate=jax.jit(
            functools.partial(_evaluate, at, can_batch), static_argnums=0, inline=True
        ),
        shapes=tuple(output.shape for output in closed.out_avals),
        cost=or_else(lambda: estimate(jaxpr), _UNKNOWN_COST),
        depends_on_x=or_else(lambda: _depends_on_x(jaxpr), True),
    )


def _depends_on_x(jaxpr: Jaxpr) -> bool:
    varying = {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(isinstance(v, Var) and v in varying for v in equation.invars):
            written = (v for v in equation.invars if isinstance(v.aval, jax.ref.AbstractRef))
            varying.update(equation.outvars, written)
    return isinstance(jaxpr.outvars[0], Var) and jaxpr.outvars[0] in varying


def _evaluate(
    at: AtPoint, can_batch: bool, block: int, inputs: list[Array], operands: list[PyTree]
) -> list[Array]:
    """Evaluate points along the last axis, `block` at a time."""
    if block > 1 and can_batch:
        # Not all that JAX can compile has a rule for vmap. Under jit, a failure leaves nothing.
        with contextlib.suppress(Exception):
            return jax.jit(functools.partial(_in_blocks, at, block), inline=True)(inputs, operands)
    # Without vmap, a branch that is not taken is not run.
    outputs = lax.map(lambda point: at(*point, *operands), [a.T for a in inputs])
    return [jnp.moveaxis(output, 0, -1) for output in outputs]


def _in_blocks(at: AtPoint, block: int, inputs: list[Array], operands: list[PyTree]) -> list[Array]:
    count = inputs[0].shape[1]
    several = jax.vmap(lambda point: at(*point, *operands), in_axes=-1, out_axes=-1)
    if block >= count:
        return several(inputs)
    # Equal blocks need neither padding, which is evaluations, nor a second copy of the code.
    size = max(d for d in range(1, block + 1) if count % d == 0)
    outputs = lax.map(several, [a.reshape(len(a), -1, size).swapaxes(0, 1) for a in inputs])
    return [jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count) for a in outputs]
