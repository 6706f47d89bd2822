"""Helpers for arrays.

Much of the code runs on NumPy when it can, and on JAX when it is traced: eager JAX compiles every
operation that it meets, which would dominate a small run.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from gdsjax._jax import Jaxpr, Tracer, jaxpr_and_consts, run
from gdsjax._types import Array, Flag, PyTree

Tree = TypeVar("Tree")


def is_array(value: PyTree) -> bool:
    """Return whether JAX can take this as an array; arrays of strings or objects are not."""
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufc"
    return isinstance(value, jax.Array)


def native(value: PyTree) -> PyTree:
    """Convert a big-endian array to the byte order that JAX takes."""
    is_swapped = isinstance(value, np.ndarray | np.generic) and not value.dtype.isnative
    return value.astype(value.dtype.newbyteorder("=")) if is_swapped else value


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree_util.tree_leaves(tree))


def loose_leaves(args: PyTree) -> list[PyTree]:
    """List the leaves of a black box's arguments.

    They need not be a pytree: a dict's keys may not sort.
    """
    try:
        return jax.tree.leaves(args)
    except (TypeError, ValueError, RecursionError):
        return []


def holds_tracers(args: PyTree) -> bool:
    return is_traced(loose_leaves(args))


def namespace(*trees: PyTree) -> ModuleType:
    return jnp if is_traced(trees) else np


def without_gradient(tree: Tree) -> Tree:
    """Return `tree` without derivatives. Under `grad` alone, its arrays are then concrete."""

    def stopped(leaf: PyTree) -> PyTree:
        return jnp.asarray(lax.stop_gradient(leaf)) if isinstance(leaf, Tracer) else leaf

    return jax.tree.map(stopped, tree)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def default_int() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.int64)


def clipped(array: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Clip an array in two instructions.

    XLA's `clip` takes ten on a CPU, to allow for limits that are NaN.
    """
    xp = namespace(array, low, high)
    raised = xp.where(array < low, low, array)
    return xp.where(raised > high, high, raised)


def take_columns(array: Array, index: Array) -> Array:
    """Return `array[..., index]` for indices that are in range, with no code to check them."""
    return jnp.asarray(array).at[..., index].get(mode="clip")


def length(array: Array, axis: int = 0) -> Array:
    """Return the Euclidean norm, without the squares that could overflow or vanish."""
    xp = namespace(array)
    peak = xp.abs(array).max(axis, keepdims=True, initial=0)
    scaled = array / xp.where(peak > 0, peak, 1)
    return peak.squeeze(axis) * xp.sqrt((scaled * scaled).sum(axis))


def repeat_while(going: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Run `lax.while_loop` on a traced state, or Python's loop on one in NumPy."""
    if is_traced(state):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


def _same(tree: Tree) -> Tree:
    return tree


def materialised(tree: Tree, view: Callable[[Tree], Tree] = _same) -> Tree:
    """Return `view(tree)`, with `tree` computed once and written to memory.

    XLA on a CPU fuses cheap operations into every consumer, even one that is `n` times larger,
    and the result no longer vectorises. Each copy also takes time to compile. It drops a plain
    barrier first, but stops at a branch.
    A reshape belongs in `view`: fused into either side, it costs a division for each element.
    """

    def fenced(tree: Tree) -> Tree:
        return view(lax.optimization_barrier(tree))

    def branched(tree: Tree) -> Tree:
        return lax.cond(lax.optimization_barrier(True), fenced, view, tree)

    return lax.platform_dependent(tree, cpu=branched, default=view)


def when(condition: Flag, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `step` to the state if `condition` holds.

    A `cond` would copy the state that it leaves alone.
    """

    def once(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        return jnp.bool_(False), step(carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def switch(index: Array, branches: Sequence[Callable[..., Tree]], *operands: PyTree) -> Tree:
    """Run one branch, as `lax.switch` does.

    Under `vmap`, a branch that no member takes is skipped, unless it is the first.
    """
    # A rule for vmap cannot close over arrays, so the branches' own become operands too.
    traces = [jax.make_jaxpr(branch, return_shape=True)(*operands) for branch in branches]
    jaxprs, consts = zip(*(jaxpr_and_consts(closed) for closed, _ in traces), strict=True)
    flat = [functools.partial(_replayed, jaxpr, at) for at, jaxpr in enumerate(jaxprs)]

    @jax.custom_batching.custom_vmap
    def taken(index: Array, inputs: PyTree) -> list[Array]:
        return lax.switch(index, flat, inputs)

    @taken.def_vmap
    def taken_by_any(
        size: int, batched: PyTree, index: Array, inputs: PyTree
    ) -> tuple[PyTree, PyTree]:
        index = jnp.broadcast_to(index, size)
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[1])
        first, *others = (jax.vmap(branch, (axes,), axis_size=size) for branch in flat)
        results = first(inputs)
        for number, branch in enumerate(others, 1):
            merged = functools.partial(_merged, index == number, branch, inputs)
            results = lax.cond((index == number).any(), merged, _same, results)
        return results, [True] * len(results)

    results = taken(index, ([*map(list, consts)], jax.tree.leaves(operands)))
    return jax.tree.unflatten(jax.tree.structure(traces[0][1]), results)


def _replayed(jaxpr: Jaxpr, at: int, inputs: PyTree) -> list[Array]:
    return run(jaxpr, inputs[0][at], *inputs[1])


def _merged(here: Array, branch: Callable[..., Tree], inputs: PyTree, others: Tree) -> Tree:
    return jax.tree.map(functools.partial(jax.vmap(lax.select), here), branch(inputs), others)
