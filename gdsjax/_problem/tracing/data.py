"""Checks that a JAX function's data survives the way into JAX."""

from collections.abc import Sequence

import jax
import numpy as np

from gdsjax._arrays import default_float
from gdsjax._problem.precision import ENABLE_X64, FEW_FLOATS
from gdsjax._types import PyTree
from gdsjax._warnings import warn

_LARGE = 1e5  # below this, an array with little spread is more likely a constant than time stamps


def check_args(name: str, args: tuple[PyTree, ...]) -> None:
    for path, leaf in jax.tree.leaves_with_path(args):
        if not isinstance(leaf, np.ndarray):
            continue
        label = f"args{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ma.MaskedArray):
            raise TypeError(
                f"{label} is a masked array, and JAX would lose its mask. Pass .compressed(), or "
                f".filled(0) with the mask as an array of its own, or use gdsjax.blackbox({name})."
            )
        if isinstance(leaf, np.matrix):
            warn(
                f"{label} is an np.matrix, which {name} gets as a plain array: * no longer "
                "multiplies matrices. Pass np.asarray() of it and write @, or use gdsjax.blackbox."
            )
        if leaf.dtype.itemsize > default_float().itemsize:
            _check_range(label, leaf)


def check_closed_over(name: str, constants: Sequence[PyTree]) -> None:
    """Warn if float32 has spoilt arrays that the function closes over.

    These have been rounded already, so less can be seen.
    """
    for array in constants:
        if isinstance(array, np.ndarray) and array.dtype == default_float() == np.float32:
            _check_range(f"An array of shape {array.shape} that {name} reads", np.asarray(array))


def _check_range(label: str, array: np.ndarray) -> None:
    if array.dtype.kind not in "iuf" or not array.size:
        return
    low, high = np.fmin.reduce(array, None).item(), np.fmax.reduce(array, None).item()
    size, narrow = max(abs(low), abs(high)), jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind == "f":
        limits = np.finfo(narrow)
        lost = float(limits.max) < size < np.inf or 0 < size < float(limits.tiny)
    else:
        lost = low < np.iinfo(narrow).min or high > np.iinfo(narrow).max
    spacing = size * float(np.finfo(default_float()).eps)
    blurred = size >= _LARGE and 0 < high - low < FEW_FLOATS * spacing
    if lost or blurred:
        warn(
            f"{label} runs from {low} to {high}, which {narrow} cannot "
            f"{'hold' if lost else 'resolve'}. Shift or scale it, or {ENABLE_X64}."
        )
