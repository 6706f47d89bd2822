"""Reads every form of `bounds` and `x0` into one list of leaves."""

import math
import sys
from collections import OrderedDict
from collections.abc import Iterator, Mapping, ValuesView
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, PyTreeDef, keystr

from gdsjax._arrays import is_array, namespace
from gdsjax._problem.variables.choices import ChoiceOptions
from gdsjax._problem.variables.kinds import Bounds, Choice, Integer, Real
from gdsjax._types import Array, PyTree, Unchecked
from gdsjax._warnings import warn

MOST_VARIABLES = 10**6
_FORMS = (
    "Pass a list of (low, high) pairs, gdsjax.Bounds(lower, upper), or a dict of pairs, "
    "gdsjax.Real, gdsjax.Integer and gdsjax.Choice."
)


class Variable(NamedTuple):
    """One array of `x`. `low`, `high` and `start` have its shape."""

    path: str
    low: Unchecked
    high: Unchecked
    start: Unchecked = None
    log: bool = False
    integer: bool = False
    choice: ChoiceOptions | None = None
    periodic: bool = False


class Parsed(NamedTuple):
    structure: PyTreeDef
    leaves: list[PyTree]  # a Variable, or a leaf of x0 that passes through


def warn_of_two_readings(bounds: PyTree) -> None:
    """Warn if the bounds can be read in two ways.

    For two variables, `curve_fit`'s `(lower, upper)` has the shape of our pairs.
    """
    if type(bounds) not in (list, tuple) or len(bounds) != 2 or not all(map(_is_row, bounds)):
        return
    like_sides = [is_array(row) or (type(bounds), type(row)) == (tuple, list) for row in bounds]
    if not all(like_sides) or namespace(bounds) is jnp:
        return
    (a, b), (c, d) = (numbers("bounds", row).tolist() for row in bounds)
    if not (a > c or b > d or b == c):
        warn(
            f"bounds is read as the pairs ({a}, {b}) and ({c}, {d}), one for each variable. If "
            "these are the lower and the upper sides, pass gdsjax.Bounds(lower, upper). If they "
            "are pairs, pass a list of tuples."
        )


def warn_of_order(what: str, bounds: PyTree, x0: PyTree) -> None:
    """Warn if a dict's variables are not in the order that they were written.

    `what` takes the variables as one vector.
    """
    shaped = x0 if needs_a_point(bounds) else bounds
    if keys := _unsorted_keys(shaped):
        warn(
            f"The variables were written in the order {keys}, but {what} take a dict's keys in "
            f"alphabetical order: {sorted(keys)}. Write the dict in that order."
        )


def _unsorted_keys(tree: PyTree) -> list[PyTree] | None:
    """Return the keys of the first dict that JAX flattens out of its written order."""
    if isinstance(tree, Bounds):
        return _unsorted_keys([tree.lower, tree.upper])
    if isinstance(tree, dict):
        if not isinstance(tree, OrderedDict) and list(tree) != sorted(tree):
            return list(tree)
        tree = list(tree.values())
    return (
        next(filter(None, map(_unsorted_keys, tree)), None) if type(tree) in (list, tuple) else None
    )


def needs_a_point(bounds: PyTree) -> bool:
    """Return whether the bounds leave the structure of `x` open."""
    return bounds is None or _is_pair(bounds)


def parse(bounds: PyTree, x0: PyTree) -> Parsed:
    scipy_bounds = getattr(sys.modules.get("scipy.optimize"), "Bounds", ())
    if isinstance(bounds, scipy_bounds):
        bounds = Bounds(bounds.lb, bounds.ub)  # type: ignore[attr-defined]
        if x0 is not None and np.size(bounds.lower) == 1:
            bounds = (bounds.lower[0], bounds.upper[0])
    if needs_a_point(bounds):
        if x0 is None:
            raise ValueError(
                f"bounds is {bounds!r}, which does not say how many variables there are. "
                "Pass x0, or one pair for each variable: [(low, high)] * n."
            )
        return _spread(bounds or (None, None), x0)
    if is_array(bounds) and bounds.shape == (2,) and x0 is not None:
        return _spread((bounds[0], bounds[1]), x0)
    if isinstance(bounds, Bounds):
        if x0 is not None and _is_pair((bounds.lower, bounds.upper)):
            return _spread((bounds.lower, bounds.upper), x0)
        parsed = _from_two_trees(bounds)
    elif type(bounds) in (list, tuple) and bounds and all(map(_is_row, bounds)):
        parsed = _vector(*zip(*bounds, strict=True))
    else:
        paths, structure = jax.tree.flatten_with_path(bounds, is_leaf=_is_spec)
        parsed = Parsed(structure, [_from_spec(keystr(path), spec) for path, spec in paths])
    return parsed if x0 is None else _with_start(parsed, x0)


def _is_scalar(value: Unchecked) -> bool:
    return value is None or isinstance(value, Number) or (is_array(value) and value.ndim == 0)


def _is_pair(value: Unchecked) -> bool:
    return type(value) in (list, tuple) and len(value) == 2 and all(map(_is_scalar, value))


def _is_row(value: Unchecked) -> bool:
    return _is_pair(value) or (is_array(value) and value.shape == (2,))


def _is_numbers(value: Unchecked) -> bool:
    """Return whether this is a scalar, an array, or nested lists of numbers."""
    if type(value) in (list, tuple):
        return bool(value) and all(_is_scalar(v) or _is_list_of_numbers(v) for v in value)
    return _is_scalar(value) or is_array(value)


def _is_list_of_numbers(value: Unchecked) -> bool:
    return type(value) in (list, tuple) and _is_numbers(value)


def _is_spec(value: Unchecked) -> bool:
    if type(value) in (list, tuple) and value:
        sides = len(value) == 2 and all(_is_scalar(side) or is_array(side) for side in value)
        return sides or all(map(_is_scalar, value))
    return value is None or isinstance(value, Real | Integer | Choice | Bounds)


def numbers(name: str, value: Unchecked, missing: float = np.nan) -> Array:
    """Convert to an array of floats, with `missing` for `None`."""
    value = jax.tree.map(lambda v: missing if v is None else v, value, is_leaf=lambda v: v is None)
    try:
        return jnp.asarray(value) if namespace(value) is jnp else np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} holds {value!r}: it must be real numbers.") from None


def _variable(
    path: str, low: Unchecked, high: Unchecked, shape: Unchecked = (), **kinds: Unchecked
) -> Variable:
    low, high = numbers(f"bounds{path}", low, -np.inf), numbers(f"bounds{path}", high, np.inf)
    try:
        shape = np.broadcast_shapes(low.shape, high.shape, shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds{path} has sides of shapes {low.shape} and {high.shape}, and shape={shape}: "
            "they must broadcast together."
        ) from None
    if math.prod(shape) > MOST_VARIABLES:
        raise ValueError(
            f"bounds{path} has shape {shape}, and the limit is {MOST_VARIABLES:,} variables in one "
            "array. Search fewer, or use a local optimiser."
        )
    low, high = (namespace(side).broadcast_to(side, shape) for side in (low, high))
    return Variable(path, low, high, None, **kinds)


def _vector(low: Unchecked, high: Unchecked) -> Parsed:
    return Parsed(jax.tree.structure(0), [_variable("", low, high)])


def _flag(path: str, spec: Real, name: str) -> bool:
    if np.size(flag := getattr(spec, name)) != 1:
        raise TypeError(
            f"bounds{path} has {name}={flag!r}: it must be True or False. Give variables of "
            "different kinds a gdsjax.Real each."
        )
    return bool(flag)


def _from_spec(path: str, spec: Unchecked) -> Variable:
    if isinstance(spec, Real):
        log, periodic = (_flag(path, spec, name) for name in ("log", "periodic"))
        return _variable(path, spec.low, spec.high, spec.shape, log=log, periodic=periodic)
    if isinstance(spec, Integer):
        return _variable(path, spec.low, spec.high, spec.shape, integer=True)
    if isinstance(spec, Choice):
        options = ChoiceOptions.of(path, spec.options)
        return _variable(path, 0, len(options.objects) - 1, integer=True)._replace(choice=options)
    if isinstance(spec, Bounds):
        return _variable(path, spec.lower, spec.upper)
    if spec is None:
        return _variable(path, None, None)
    if type(spec) in (list, tuple) and len(spec) == 2:
        return _variable(path, *spec)
    if isinstance(spec, np.ndarray | jax.Array):
        if spec.shape[-1:] == (2,):
            sides = spec.tolist() if spec.dtype == object else spec
            low, high = numbers(f"bounds{path}", sides, -np.inf), numbers("", sides, np.inf)
            return _variable(path, low[..., 0], high[..., 1])
        raise ValueError(f"bounds{path} has shape {spec.shape}, not (n, 2). {_FORMS}")
    raise ValueError(f"bounds{path} is {spec!r}, not a (low, high) pair. {_FORMS}")


def _from_two_trees(bounds: Bounds) -> Parsed:
    lower, upper = bounds.lower, bounds.upper
    if _is_numbers(lower) and _is_numbers(upper):
        return _vector(lower, upper)
    shaped = upper if _is_scalar(lower) else lower
    structure: Any
    paths, structure = jax.tree.flatten_with_path(shaped, is_leaf=_is_numbers)
    try:
        lows, highs = (
            [side] * len(paths) if _is_scalar(side) else structure.flatten_up_to(side)
            for side in (lower, upper)
        )
    except ValueError as error:
        raise ValueError(f"bounds.lower and bounds.upper differ in structure: {error}") from None
    leaves = [
        _variable(keystr(path), low, high) if _is_numbers(leaf) else leaf
        for (path, leaf), low, high in zip(paths, lows, highs, strict=True)
    ]
    return Parsed(structure, leaves)


def _spread(pair: Unchecked, x0: PyTree) -> Parsed:
    """Give one pair of bounds to every float of `x0`."""
    if _is_numbers(x0):
        x0 = numbers("x0", x0).astype(float)
    _warn_of_statistics(x0)
    paths, structure = jax.tree.flatten_with_path(x0)
    has_arrays = any(is_array(leaf) for _, leaf in paths)

    def varies(path: Unchecked, leaf: PyTree) -> bool:
        if is_array(leaf):
            return bool(jnp.issubdtype(leaf.dtype, jnp.floating))
        # A Python float is a parameter in a dict, but a setting (a dropout rate) in a module.
        in_module = has_arrays and any(isinstance(key, GetAttrKey) for key in path)
        if type(leaf) is int and not has_arrays:
            warn(
                f"x0{keystr(path)} is the int {leaf}, so it stays fixed. To search it, write "
                f"{leaf}.0. To keep it fixed, write np.int32({leaf})."
            )
        return isinstance(leaf, float) and not in_module

    leaves = [
        _started(_variable(keystr(path), pair[0], pair[1], np.shape(leaf)), leaf)
        if varies(path, leaf)
        else leaf
        for path, leaf in paths
    ]
    return Parsed(structure, leaves)


def _warn_of_statistics(x0: PyTree) -> None:
    """Warn if `x0` holds the running statistics that Flax keeps for batch normalisation."""
    statistic = getattr(sys.modules.get("flax.nnx"), "BatchStat", ())
    nodes = jax.tree.leaves(x0, is_leaf=lambda node: isinstance(node, statistic))
    if any(isinstance(node, statistic) for node in nodes):
        cure = (
            "write graph, params, rest = nnx.split(model, nnx.Param, ...), pass params as x0, and "
            "call nnx.merge(graph, params, rest, copy=True) in fun"
        )
    elif isinstance(x0, Mapping) and {"params", "batch_stats"} <= x0.keys():
        cure = "pass x0['params'] as x0, and x0['batch_stats'] in args"
    else:
        return
    warn(
        "x0 holds the running statistics of batch normalisation, which are searched like its "
        f"other floats. To search the parameters alone, {cure}."
    )


def _started(variable: Variable, start: Unchecked) -> Variable:
    if variable.choice is not None:
        start = variable.choice.index("x0", start)
    start = numbers(f"x0{variable.path}", start)
    if start.shape != variable.low.shape:
        raise ValueError(
            f"x0{variable.path} has shape {start.shape}, "
            f"but bounds{variable.path} describes shape {variable.low.shape}."
        )
    return variable._replace(start=start)


def _with_start(parsed: Parsed, x0: PyTree) -> Parsed:
    try:
        starts = parsed.structure.flatten_up_to(x0)
    except ValueError as error:
        raise ValueError(f"x0 must have the structure of bounds: {error}") from None
    leaves = [
        _started(leaf, start) if isinstance(leaf, Variable) else leaf
        for leaf, start in zip(parsed.leaves, starts, strict=True)
    ]
    return Parsed(parsed.structure, leaves)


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
