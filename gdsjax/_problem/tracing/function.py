"""A JAX function of the user's, traced at every call and evaluated on batches of points."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from gdsjax._arrays import native
from gdsjax._jax import Jaxpr, jaxpr_and_consts, run
from gdsjax._problem.functions.wrappers import as_values, is_boolean, shape_of
from gdsjax._problem.tracing.code import Code, abstract, code_of, derived, keeping_types, or_else
from gdsjax._problem.tracing.cost import Cost
from gdsjax._problem.tracing.data import check_args, check_closed_over, check_overflow, explained
from gdsjax._problem.tracing.survey import survey
from gdsjax._problem.variables.layout import Constants, Layout, split
from gdsjax._types import Array, PyTree, UserFunction

_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


class UntraceableError(TypeError):
    """The function needs concrete numbers."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """Its arrays and floats, passed or closed over, are operands, and not part of its code."""

    operands: list[Array]
    code: Code = field(metadata={"static": True})

    @property
    def outputs(self) -> int:
        return math.prod(self.code.shapes[0])

    @property
    def cost(self) -> Cost:
        return self.code.cost

    def __call__(self, points: Array, keys: Array | None, block: int) -> Array:
        """Evaluate `points` of shape `(n, count)`, `block` at a time."""
        return self.all([points] if keys is None else [points, keys], block)[0]

    def all(self, inputs: list[Array], block: int) -> list[Array]:
        return self.code.evaluate(block, inputs, self.operands)


class Trace(NamedTuple):
    function: TracedFunction
    original: Partial  # of one point. It keeps the rules for derivatives, so it is never cached
    boolean: bool  # the function returned True or False
    has_rules: bool  # for its derivatives
    has_64_bits: bool = False
    shape: tuple[int, ...] = ()  # of what the function returned


def trace(
    name: str,
    fun: UserFunction,
    layout: Layout,
    constants: Constants,
    args: tuple[PyTree, ...],
    *,
    scalar: bool,
    keyed: bool = False,
) -> Trace:
    args = jax.tree.map(native, args)
    check_args(name, args)
    skeleton, arrays = split(args)
    given, structure = jax.tree.flatten((constants, arrays))
    types = [_type_of(array) for array in given]
    # JAX would keep the content and type that it gave a NumPy array in an earlier trace.
    with np.errstate(over="ignore"):
        given = [
            np.asarray(a, kind.dtype).view() if isinstance(a, np.ndarray) else a
            for a, kind in zip(given, types, strict=True)
        ]
    booleans, shapes = [], []

    def flat(vector: Array, *rest: jax.Array) -> Array:
        key = [jax.random.wrap_key_data(rest[0], impl="threefry2x32")] if keyed else []
        constants, arrays = jax.tree.unflatten(structure, rest[keyed:])
        value = fun(layout.build(vector, constants), *key, *skeleton.fill(arrays))
        booleans.append(is_boolean(value))
        values = as_values(name, value, jnp, layout.dtype, scalar)
        shapes.append(shape_of(value))
        return values

    vector = jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    closed = _jaxpr(name, flat, vector, *[_KEY] * keyed, *types)
    jaxpr, consts = jaxpr_and_consts(closed)
    code, operands = code_of(closed)
    check_closed_over(name, consts)
    check_overflow(name, closed, [None] * (1 + keyed) + given)
    original = Partial(functools.partial(_original, jaxpr), list(consts), given)
    found = or_else(lambda: survey(closed), None)
    kinds = (True, False) if found is None else (found.has_rules, found.has_64_bits)
    function = TracedFunction([*given, *operands], code)
    if kinds[0] and not scalar:
        with keeping_types(kinds[1]):
            function = or_else(lambda: _with_rules(function, original, vector), function)
    return Trace(function, original, any(booleans), *kinds, shapes[0])


def _with_rules(function: TracedFunction, original: Partial, x: PyTree) -> TracedFunction:
    """Give a function the forward derivative that its own rules define, since code drops those."""

    def forward(x: Array, tangent: Array) -> PyTree:
        # Only under `vmap` does a `custom_vjp` refuse at once.
        along = jax.vmap(functools.partial(jax.jvp, original, (x,)), out_axes=(None, 0))
        value, change = along((tangent[None],))
        return value, change[0]

    def transposed(x: Array, tangent: Array) -> PyTree:  # of a `custom_vjp`
        value, pull_back = jax.vjp(original, x)
        return value, *jax.linear_transpose(pull_back, value)((tangent,))

    closed = or_else(lambda: jax.make_jaxpr(forward)(x, x), None)
    if closed is None and function.cost.looped:  # a solver's adjoint cannot be transposed
        return function
    rule, operands = code_of(closed or jax.make_jaxpr(transposed)(x, x))
    plain, count, operands = function.code, len(function.operands), [*function.operands, *operands]
    at: PyTree = jax.custom_jvp(lambda x, *given: plain.at(x, *given[:count])[0])
    at.defjvp(lambda given, tangents: tuple(rule.at(given[0], tangents[0], *given[1 + count :])))
    make = functools.partial(jax.make_jaxpr(at), x, *map(abstract, operands))
    return TracedFunction(operands, derived((plain, rule), make))


def _type_of(array: Array) -> jax.ShapeDtypeStruct:
    """Return an argument's type.

    A Python number that `jit` has made an array must still yield to the types that it meets.
    """
    return abstract(array).update(weak_type=getattr(array, "weak_type", False))


def _original(jaxpr: Jaxpr, consts: list[Array], given: list[Array], x: Array) -> Array:
    return run(jaxpr, consts, x, *given)[0]


def _jaxpr(name: str, function: UserFunction, *types: PyTree) -> Jaxpr:
    try:
        closed = jax.make_jaxpr(function)(*types)
    except Exception as error:
        if (message := explained(name, error)) is None:
            raise
        raise UntraceableError(message) from error
    jaxpr, consts = jaxpr_and_consts(closed)
    if not any(isinstance(constant, jax.Ref) for constant in consts):
        return closed
    # Points are evaluated in no set order, so each gets refs of its own, with the present values.
    values = [constant[...] if isinstance(constant, jax.Ref) else constant for constant in consts]

    def with_own_refs(*inputs: Array) -> list[Array]:
        pairs = zip(consts, values, strict=True)
        return run(jaxpr, [v if v is c else jax.new_ref(v) for c, v in pairs], *inputs)

    return jax.make_jaxpr(with_own_refs)(*types)
