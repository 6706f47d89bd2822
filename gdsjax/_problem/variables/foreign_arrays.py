"""Turns iterators and other libraries' arrays into what JAX can flatten."""

from collections.abc import Iterator, ValuesView

import jax
import numpy as np

from gdsjax._problem.variables.kinds import Bounds
from gdsjax._types import PyTree, Unchecked


def plain(name: str, value: Unchecked) -> PyTree:
    """Turn iterators into lists, and the arrays of pandas and its like into NumPy's."""
    if isinstance(value, Iterator | ValuesView):
        value = list(value)
    if isinstance(value, Bounds):
        labels = [list(side.keys()) for side in (value.lower, value.upper) if _is_labelled(side)]
        if labels and labels[0] != labels[-1]:
            raise ValueError(
                f"{name}.lower is labelled {labels[0]} and {name}.upper {labels[-1]}: "
                "give both in one order, which x then has."
            )
        return Bounds(plain(name, value.lower), plain(name, value.upper))
    if type(value) is dict:
        return {key: plain(name, item) for key, item in value.items()}
    if type(value) in (list, tuple) and not all(type(item) in (int, float) for item in value):
        return type(value)(plain(name, item) for item in value)
    return np.asarray(value) if _is_foreign_array(value) else value


def plain_start(x0: PyTree, bounds: PyTree) -> PyTree:
    """Convert a start to plain arrays.

    A pandas Series goes with a dict of bounds by its labels.
    """
    return dict(x0.items()) if isinstance(bounds, dict) and _is_labelled(x0) else plain("x0", x0)


def _is_foreign_array(value: Unchecked) -> bool:
    known = jax.Array | np.ndarray | np.generic | dict  # lmfit's Parameters is a dict
    return hasattr(value, "__array__") and not isinstance(value, known)


def _is_labelled(value: Unchecked) -> bool:
    return _is_foreign_array(value) and hasattr(value, "keys")
