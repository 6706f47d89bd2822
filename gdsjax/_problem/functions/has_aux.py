"""`has_aux`: a function returns a pair, of which the search sees only the first part."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import holds_tracers, is_traced, native
from gdsjax._problem.black_boxes.function import CaughtError, host, on_host
from gdsjax._problem.functions.wrappers import BlackBox, Noisy, require_callable
from gdsjax._problem.precision import as_user, users_x64
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.layout import split
from gdsjax._problem.variables.starts import best_vector
from gdsjax._result import Result
from gdsjax._types import PyTree, UserFunction


def without_aux(name: str, fun: UserFunction) -> UserFunction:
    """Return a function of the same kind that gives only the value."""
    require_callable(name, fun)
    if isinstance(fun, BlackBox | Noisy):
        return dataclasses.replace(fun, fun=without_aux(name, fun.fun))
    return functools.partial(_value, fun, name)


def _value(fun: UserFunction, name: str, *arguments: PyTree) -> PyTree:
    pair = fun(*arguments)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"{name} returned a {type(pair).__name__}, but with has_aux=True it must return a "
            "pair, (value, aux)."
        )
    return pair[0]


def with_aux(
    fun: UserFunction, args: tuple[PyTree, ...], problem: Problem, result: Result
) -> PyTree:
    """Call `fun` once more, at the result. A black box's call counts in `nfev`."""
    inner, keys = fun, list[Any]()
    # With `keep_feasible`, a result that has no value may lie where `fun` must not be called.
    is_allowed = not any(problem.functions.guards) or result.fun < np.inf
    if not (is_traced(is_allowed) or is_allowed):
        return result
    if isinstance(fun, Noisy):
        inner, keys = fun.fun, [np.zeros(2, np.uint32)]
    if not isinstance(inner, BlackBox):
        keys = [jax.random.wrap_key_data(key, impl="threefry2x32") for key in keys]
        skeleton, arrays = split(jax.tree.map(native, args))
        args = skeleton.fill([*map(jnp.asarray, arrays)])  # as the search saw them

        def aux() -> PyTree:
            return inner(result.x, *keys, *args)[1]

        def blank() -> PyTree:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(aux))

        found = lax.cond(is_allowed, aux, blank) if is_traced(is_allowed) else aux()
        return dataclasses.replace(result, aux=found)
    if is_traced(result.fun) or holds_tracers(args):
        raise TypeError(
            "has_aux cannot be used with a blackbox in batch, jit or vmap, since the form of aux "
            "is not known. Write the function with jax.numpy, or call it yourself at result.x."
        )
    pair: list[PyTree] = []

    def noting(*arguments: PyTree) -> PyTree:
        pair[:] = inner.call_once(*arguments)
        return pair[0]

    noted = dataclasses.replace(inner, fun=noting, workers=1)
    hosted = host("fun", noted, problem.layout, problem.space.constants, args, scalar=False)
    try:
        with as_user(users_x64()):
            point, key = best_vector(problem.layout, result), keys[0] if keys else None
            hosted.caller.raw(point, key, on_host(hosted.operands))
    except CaughtError:
        pair[:] = None, None
    aux = jax.tree.map(_only_row, pair[1]) if inner.vectorized else pair[1]
    return dataclasses.replace(result, aux=aux, nfev=result.nfev + 1)


def _only_row(leaf: PyTree) -> PyTree:
    return leaf[0] if np.shape(leaf)[:1] == (1,) else leaf
