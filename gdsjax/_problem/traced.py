"""A JAX function of the user's, traced once and then evaluated on batches of points."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdsjax._arrays import is_traced
from gdsjax._cells import cells
from gdsjax._problem.cost import Cost, estimate
from gdsjax._problem.layout import Constants, Layout, Skeleton, Static, split
from gdsjax._problem.products import with_points_last
from gdsjax._problem.values import as_values

CACHED_FUNCTIONS = 64
_cache_cell = cells(CACHED_FUNCTIONS)
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)
_BLACKBOX = "or wrap it: gdsjax.blackbox(fun)"


class UntraceableError(TypeError):
    """The function needs concrete numbers."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """Its arrays, passed or closed over, are operands: they are neither baked in nor hidden."""

    operands: list[Any]
    jaxpr: jax.extend.core.Jaxpr = field(metadata={"static": True})
    cost: Cost = field(metadata={"static": True})

    @property
    def outputs(self) -> int:
        return math.prod(self.jaxpr.outvars[0].aval.shape)  # type: ignore[attr-defined]

    def at(self, x: Array, key: Array | None = None) -> Array:
        closed_over = len(self.jaxpr.constvars)
        inputs = [x] if key is None else [x, key]
        consts, arguments = self.operands[:closed_over], self.operands[closed_over:]
        return jax.core.eval_jaxpr(self.jaxpr, consts, *inputs, *arguments)[0]

    def __call__(self, points: Array, keys: Array | None, block: int) -> Array:
        """Values along the last axis, for `points` of shape `(n, count)`, `block` at a time."""
        jaxpr = with_points_last(self.jaxpr, [True] if keys is None else [True, True])
        batched = jax.vmap(replace(self, jaxpr=jaxpr).at, in_axes=-1, out_axes=-1)
        count = points.shape[1]
        if block >= count:
            return batched(points, keys)
        # Equal blocks need neither padding, which is evaluations, nor a second copy of the code.
        size = max(d for d in range(1, block + 1) if count % d == 0)
        blocks = jax.tree.map(lambda a: a.reshape(len(a), -1, size).swapaxes(0, 1), (points, keys))
        values = jnp.moveaxis(jax.lax.map(lambda b: batched(*b), blocks), 0, -2)
        return values.reshape(*values.shape[:-2], count)


def trace(
    name: str,
    fun: Callable[..., Any],
    layout: Layout,
    constants: Constants,
    args: tuple[Any, ...],
    *,
    scalar: bool,
    keyed: bool = False,
) -> TracedFunction:
    skeleton, arrays = split(args)
    operands, structure = jax.tree.flatten((constants, arrays))
    types = tuple(map(_abstract, operands))
    # JAX would keep the type that it gave a NumPy array under an earlier x64 setting.
    operands = [
        np.asarray(a, kind.dtype).view() if isinstance(a, np.ndarray) else a
        for a, kind in zip(operands, types, strict=True)
    ]
    signature = (name, Static(fun), layout, skeleton, structure, types, scalar, keyed)
    settings = (jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]
    cell = _cache_cell(signature, settings)
    closed, cost = cell[0] if cell else _trace(*signature)
    if not cell and not is_traced(closed.consts):  # a closed-over tracer is good for one call
        cell.append((closed, cost))
    return TracedFunction([*closed.consts, *operands], closed.jaxpr, cost)


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    """Without sharding or weak type, so that data from NumPy and from JAX share a program."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape, dtype)


def _trace(
    name: str,
    fun: Static,
    layout: Layout,
    skeleton: Skeleton,
    structure: Any,
    types: tuple[jax.ShapeDtypeStruct, ...],
    scalar: bool,
    keyed: bool,
) -> tuple[Any, Cost]:
    def flat(vector: Array, *rest: Array) -> Array:
        key = [jax.random.wrap_key_data(rest[0], impl="threefry2x32")] if keyed else []
        constants, arrays = structure.unflatten(rest[keyed:])
        value = fun.value(layout.build(vector, constants), *key, *skeleton.fill(arrays))
        return as_values(name, value, jnp, layout.dtype, scalar)

    vector = jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    try:
        closed = jax.make_jaxpr(flat)(vector, *[_KEY] * keyed, *types)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise UntraceableError(f"{name} cannot be traced by JAX {_advice(error)}.") from error
    except (TypeError, ValueError) as error:
        if _assigns_or_converts(error):
            raise UntraceableError(f"{name} cannot be traced by JAX {_advice(error)}.") from error
        raise
    return closed, estimate(closed.jaxpr)


def _assigns_or_converts(error: Exception) -> bool:
    """NumPy wraps JAX's error when a tracer is stored in an array; JAX has none for `x[i] = v`."""
    return isinstance(error.__cause__, jax.errors.JAXTypeError) or "immutable" in str(error)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"(a Python `if` or `while` depends on x). Use jnp.where, {_BLACKBOX}"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return f"(it hands x to NumPy, or indexes a NumPy array by it). Use jax.numpy, {_BLACKBOX}"
    if "immutable" in str(error):
        return f"(it changes an array in place). Use x.at[i].set(v), {_BLACKBOX}"
    return f"(it needs x as Python numbers, as float() and math do). Use jax.numpy, {_BLACKBOX}"
