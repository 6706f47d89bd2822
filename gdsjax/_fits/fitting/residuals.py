"""A function that returns residuals: as one vector, and as their sum of squares."""

import copy
import dataclasses
import functools
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._problem.black_boxes.function import Note, Squares
from gdsjax._problem.functions.wrappers import BlackBox, Noisy, require_callable
from gdsjax._types import Array, PyTree, UserFunction


def flattened(residuals: PyTree, xp: ModuleType, leading: int = 0) -> Array:
    """Flatten residuals into real numbers along the last axis.

    The first `leading` axes are kept, and a masked value is 0.
    """
    parts = []
    for leaf in jax.tree.leaves(residuals):
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = leaf.filled(0)
        array = np.asarray(leaf) if isinstance(leaf, str) else xp.asarray(leaf)
        if not is_array(array):
            raise TypeError(f"residuals returned {leaf!r}: it must return arrays of numbers.")
        array = array.reshape(*array.shape[:leading], -1) if array.size else None
        if array is not None:
            parts += [array.real, array.imag] if xp.iscomplexobj(array) else [array]
    if not parts:
        raise ValueError(f"residuals returned {residuals!r}: it must return at least one number.")
    widest = max((part.dtype for part in parts if part.dtype.kind == "f"), default=float)
    return xp.concatenate([part.astype(widest) for part in parts], -1)


def _vector(
    fun: UserFunction, weighting: Weighting, in_jax: bool, leading: int, *arguments: PyTree
) -> Array:
    xp = jnp if in_jax else np
    return weighted_flat(flattened(fun(*arguments), xp, leading), weighting, xp)


def weighted_flat(flat: Array, weighting: Weighting, xp: ModuleType) -> Array:
    if weighting.is_plain:
        return flat
    for weights in (weighting.sigma, weighting.where):
        if weights is not None and len(weights) != flat.shape[-1]:
            if xp is np and not np.isfinite(flat).any():  # a black box may fail with a single NaN
                return np.full((*flat.shape[:-1], len(weights)), np.nan)
            raise ValueError(
                f"residuals returned {flat.shape[-1]} numbers, but the fit's sigma or where is "
                f"for {len(weights)}. It must always return the same shape."
            )
    with np.errstate(all="ignore"):
        return weighting.applied(flat, xp)


def _squares(
    fun: UserFunction, weighting: Weighting, in_jax: bool, leading: int, *arguments: PyTree
) -> Array:
    if in_jax:
        return (_vector(fun, weighting, in_jax, leading, *arguments) ** 2).sum(-1)
    returned = copy.deepcopy(fun(*arguments))  # it may use its array again
    flat = flattened(returned, np, leading)
    sums = np.asarray((weighted_flat(flat, weighting, np) ** 2).sum(-1)).view(Squares)
    sums.notes = (
        [Note(row, returned, at) for at, row in enumerate(flat)]
        if leading
        else [Note(flat, returned)]
    )
    return sums


def _squares_of_several(
    fun: UserFunction, weighting: Weighting, in_jax: bool, leading: int, *arguments: PyTree
) -> Array:
    xp = jnp if in_jax else np
    flat = flattened(fun(*arguments), xp, leading)
    return (
        flat[..., 0] if flat.shape[-1] == 1 else (weighted_flat(flat, weighting, xp) ** 2).sum(-1)
    )


def _wrapped(outer: UserFunction, residuals: PyTree, weighting: Weighting) -> PyTree:
    """Wrap the residuals in a function of what they return.

    A black box stays one, and can still be pickled.
    """
    if isinstance(residuals, BlackBox):
        inner = functools.partial(outer, residuals.fun, weighting, False, int(residuals.vectorized))
        return dataclasses.replace(residuals, fun=inner)
    return functools.partial(outer, residuals, weighting, True, 0)


def check_residuals(residuals: PyTree) -> None:
    require_callable("residuals", residuals)
    if isinstance(residuals, Noisy):
        raise TypeError("residuals is noisy, so it has no Jacobian: use gdsjax.minimize.")


def sum_of_squares(residuals: PyTree, weighting: Weighting, or_objective: bool = False) -> PyTree:
    """Turn residuals into their sum of squares.

    With `or_objective`, a function that returns one number is the sum already.
    """
    check_residuals(residuals)
    return _wrapped(_squares_of_several if or_objective else _squares, residuals, weighting)
