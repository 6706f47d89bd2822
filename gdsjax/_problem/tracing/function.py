"""A JAX function of the user's, traced at every call and evaluated on batches of points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from gdsjax._jax import Jaxpr, opened, run
from gdsjax._problem.layout import Constants, Layout, split
from gdsjax._problem.tracing.code import Code, abstract, code_of
from gdsjax._problem.tracing.cost import Cost
from gdsjax._problem.tracing.data import check_args, check_closed_over
from gdsjax._problem.tracing.survey import survey
from gdsjax._problem.values import as_values, is_boolean

_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
_BLACKBOX = "or wrap it: gdsjax.blackbox(fun)"


class UntraceableError(TypeError):
    """The function needs concrete numbers."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """Its arrays and floats, passed or closed over, are operands, and not part of its code."""

    operands: list[Any]
    code: Code = field(metadata={"static": True})

    @property
    def outputs(self) -> int:
        return math.prod(self.code.shapes[0])

    @property
    def cost(self) -> Cost:
        return self.code.cost

    def __call__(self, points: Array, keys: Array | None, block: int) -> Array:
        """Values along the last axis, for `points` of shape `(n, count)`, `block` at a time."""
        return self.all([points] if keys is None else [points, keys], block)[0]

    def all(self, inputs: list[Array], block: int) -> list[Array]:
        return self.code.evaluate(block, inputs, self.operands)


class Trace(NamedTuple):
    function: TracedFunction
    original: Partial  # of one point. It keeps the rules for derivatives, so it is never cached
    boolean: bool  # the function returned True or False
    has_rules: bool  # for its derivatives


def trace(
    name: str,
    fun: Callable[..., Any],
    layout: Layout,
    constants: Constants,
    args: tuple[Any, ...],
    *,
    scalar: bool,
    keyed: bool = False,
) -> Trace:
    check_args(name, args)
    skeleton, arrays = split(args)
    given, structure = jax.tree.flatten((constants, arrays))
    types = [abstract(array) for array in given]
    # JAX would keep the content and type that it gave a NumPy array in an earlier trace.
    with np.errstate(over="ignore"):
        given = [
            np.asarray(a, kind.dtype).view() if isinstance(a, np.ndarray) else a
            for a, kind in zip(given, types, strict=True)
        ]
    booleans = []

    def flat(vector: Array, *rest: Array) -> Array:
        key = [jax.random.wrap_key_data(rest[0], impl="threefry2x32")] if keyed else []
        constants, arrays = jax.tree.unflatten(structure, rest[keyed:])
        value = fun(layout.build(vector, constants), *key, *skeleton.fill(arrays))
        booleans.append(is_boolean(value))
        return as_values(name, value, jnp, layout.dtype, scalar)

    vector = jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    closed = _jaxpr(name, flat, vector, *[_KEY] * keyed, *types)
    jaxpr, consts = opened(closed)
    check_closed_over(name, consts)
    code, operands = code_of(closed, 1 + keyed)
    original = Partial(functools.partial(_original, jaxpr), list(consts), given)
    return Trace(
        TracedFunction([*given, *operands], code), original, any(booleans), survey(closed).has_rules
    )


def _original(jaxpr: Jaxpr, consts: list[Any], given: list[Any], x: Array) -> Array:
    return run(jaxpr, consts, x, *given)[0]


def _jaxpr(name: str, function: Callable[..., Any], *types: Any) -> Jaxpr:
    try:
        return jax.make_jaxpr(function)(*types)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UntraceableError(f"{name} cannot be traced by JAX {_advice(error)}.") from error
    except (TypeError, ValueError) as error:
        if _assigns_or_converts(error):
            raise UntraceableError(f"{name} cannot be traced by JAX {_advice(error)}.") from error
        if "pandas." in str(error) or "'Series'" in str(error):
            raise UntraceableError(
                f"{name} hands a pandas object to JAX. Pass its .to_numpy(), {_BLACKBOX}."
            ) from error
        raise


def _assigns_or_converts(error: Exception) -> bool:
    """NumPy wraps JAX's error when a tracer is stored in an array; JAX has none for `x[i] = v`."""
    return isinstance(error.__cause__, jax.errors.JAXTypeError) or "immutable" in str(error)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"(a Python `if` or `while` depends on x). Use jnp.where, {_BLACKBOX}"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            f"(it hands x to NumPy or pandas, or indexes their arrays by it). "
            f"Use jax.numpy and its arrays, {_BLACKBOX}"
        )
    if "immutable" in str(error):
        return f"(it changes an array in place). Use x.at[i].set(v), {_BLACKBOX}"
    return f"(it needs x as Python numbers, as float() and math do). Use jax.numpy, {_BLACKBOX}"
