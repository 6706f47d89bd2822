"""The search space: checked, rounded to the float type, and without its fixed variables."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import default_float, default_int, is_array, is_traced, namespace
from gdsjax._cache import Cache, bytes_in
from gdsjax._problem.precision import float_type
from gdsjax._problem.variables import check_bounds
from gdsjax._problem.variables.foreign_arrays import plain, plain_start
from gdsjax._problem.variables.layout import Constants, Layout, Skeleton, Slot, Static
from gdsjax._problem.variables.parse_bounds import (
    Parsed,
    Variable,
    needs_a_point,
    parse,
    warn_of_order,
    warn_of_two_readings,
)
from gdsjax._problem.variables.starts import Starts, first_of, read_starts
from gdsjax._problem.variables.unit_box import Box, make_box
from gdsjax._types import Array, PyTree, Unchecked
from gdsjax._warnings import warn

_CACHED_BYTES, _ENTRY_BYTES = 2**24, 2**19
_NEAR_THE_CENTRE = 0.15  # of the unit box, within which an open variable has an ordinary size
_spaces = Cache(_CACHED_BYTES)
_place = jax.jit(Box.place)


class InitialPoint(NamedTuple):
    """`x0` in both coordinates, since the map between them rounds."""

    x: Array
    unit: PyTree
    given: Unchecked = (
        np.True_
    )  # if not, it only gives a task without `x0` the shape of one with it


class Space(NamedTuple):
    """The arrays that describe the space. With a `Layout`, they rebuild the user's `x`."""

    box: Box
    constants: Constants
    start: InitialPoint | None
    valid: Array  # false for bad bounds that are traced, and so cannot raise
    starts: Starts | None = None


@dataclass(frozen=True)
class HeldBounds:
    """Bounds with one variable fixed at a value that may be traced. A profile makes these."""

    bounds: PyTree
    index: int  # in the vector of all variables
    value: Array


_ParsedSpace = tuple[Layout, Space, str | None]  # with what the user should be warned of


def make_space(
    bounds: PyTree,
    x0: PyTree = None,
    integrality: Unchecked = None,
    logistic: bool = False,
    starts: PyTree = None,
) -> tuple[Layout, Space]:
    """Read the bounds and the starts.

    Plain bounds are remembered: reading them again would be a third of a small run.
    """
    held, bounds = (bounds, bounds.bounds) if isinstance(bounds, HeldBounds) else (None, bounds)
    bounds, x0, starts = plain("bounds", bounds), plain_start(x0, bounds), plain("starts", starts)
    if x0 is None and starts is not None and needs_a_point(bounds):
        x0 = first_of(starts)
    warn_of_two_readings(bounds)
    if np.size(integrality) > 1:
        warn_of_order("the flags of integrality", bounds, x0)
    read = functools.partial(_read_space, bounds, x0, integrality, logistic, held)
    layout, space, doubt = (
        _remembered(read, bounds, logistic) if x0 is integrality is held is None else read()
    )
    if doubt:
        warn(doubt)
    if starts is not None:
        found, valid = read_starts(
            layout, space.box, starts, space.start and space.start.x, held is not None
        )
        space = space._replace(start=None, starts=found, valid=space.valid & valid)
    return layout, space


def _remembered(read: Callable[[], _ParsedSpace], bounds: PyTree, logistic: bool) -> _ParsedSpace:
    leaves, structure = jax.tree.flatten(bounds)
    contents = tuple(map(_content, leaves))
    if None in contents:
        return read()
    key = (structure, contents, logistic, default_float())
    return _spaces.get(key, read, lambda reading: _ENTRY_BYTES + bytes_in(reading[1]))


def _content(leaf: PyTree) -> PyTree:
    if type(leaf) in (int, float):
        return leaf
    if type(leaf) is np.ndarray and leaf.dtype.kind in "if":
        return leaf.dtype, leaf.shape, leaf.tobytes()
    return None


def _read_space(
    bounds: PyTree, x0: PyTree, integrality: Unchecked, logistic: bool, held: HeldBounds | None
) -> _ParsedSpace:
    parsed = parse(bounds, x0)
    variables = [leaf for leaf in parsed.leaves if isinstance(leaf, Variable)]
    if not sum(variable.low.size for variable in variables):
        raise ValueError(
            "bounds is empty, or x0 holds no floats: there must be at least one variable."
        )
    dtype = float_type(x0)
    slots = _slots(parsed, dtype)
    log, integer, periodic = (
        np.concatenate([np.full(v.low.size, getattr(v, kind)) for v in variables])
        for kind in ("log", "integer", "periodic")
    )
    integer |= _mask(integrality, len(integer))
    low, high = _join([v.low for v in variables]), _join([v.high for v in variables])
    start = None if x0 is None else _join([v.start for v in variables])

    with np.errstate(all="ignore"):
        valid = check_bounds.check(low, high, start, log, integer, periodic, slots, dtype)
        lower, upper = check_bounds.representable(low, high, integer, dtype)
        doubt = check_bounds.too_narrow(low, high, lower, upper, integer, slots)
        if start is not None:
            start = namespace(start, lower, upper).clip(start.astype(dtype), lower, upper)
        free = _free(lower, upper, held)
        if held is not None:
            xp = namespace(lower, held.value)
            here, value = np.arange(len(log)) == held.index, xp.asarray(held.value).astype(dtype)
            fixed = xp.where(here, value, lower)
            if free == (held.index,):
                lower = upper = start = fixed
        else:
            fixed = None if free is None else lower
        searched = slice(None) if free is None else np.array(free)
        start = None if start is None else start[searched]
        box, unit = make_box(
            lower[searched], upper[searched], start, log[searched], integer[searched], logistic
        )

    unordered = np.concatenate(
        [np.full(v.low.size, bool(v.choice and not v.choice.ordered)) for v in variables]
    )
    if unordered[searched].any():
        box = box._replace(unordered=unordered[searched, None])
    if periodic[searched].any():
        box = box._replace(periodic=periodic[searched, None])
    statics = tuple(None if _is_dynamic(leaf) else Static(leaf) for leaf in parsed.leaves)
    layout = Layout(Skeleton(parsed.structure, statics), slots, free, len(box.lower), dtype)
    constants = Constants(fixed, [leaf for leaf in parsed.leaves if is_array(leaf)])
    return (
        layout,
        Space(box, constants, None if start is None else InitialPoint(start, unit), valid),
        doubt,
    )


def _is_dynamic(leaf: PyTree) -> bool:
    return isinstance(leaf, Variable) or is_array(leaf)


def _slots(parsed: Parsed, dtype: np.dtype) -> tuple[Slot | None, ...]:
    slots: list[Slot | None] = []
    offset = 0
    for leaf in filter(_is_dynamic, parsed.leaves):
        if isinstance(leaf, Variable):
            leaf_type = default_int() if leaf.integer else dtype
            slots.append(Slot(leaf.path, offset, leaf.low.shape, leaf_type, leaf.choice))
            offset += leaf.low.size
        else:
            slots.append(None)
    return tuple(slots)


def _join(arrays: list[PyTree]) -> Array:
    xp = namespace(arrays)
    dtype = default_float() if xp is jnp else np.float64
    return xp.concatenate([xp.ravel(array).astype(dtype) for array in arrays])


def _mask(integrality: Unchecked, size: int) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(integrality, bool).ravel(), size)
    except ValueError:
        raise ValueError(
            f"integrality has shape {np.shape(integrality)}: give one flag for each of the "
            f"{size} variables."
        ) from None


def _free(lower: Array, upper: Array, held: HeldBounds | None) -> tuple[int, ...] | None:
    """Return the variables to search. If all are fixed, one stays, so that arrays are not empty."""
    varies = np.ones(len(lower), bool) if is_traced((lower, upper)) else lower < upper
    if held is not None:
        varies[held.index] = False
    if varies.all():
        return None
    return tuple(np.flatnonzero(varies).tolist()) or (0 if held is None else held.index,)


def is_one_point(space: Space) -> bool:
    box = space.box
    return not is_traced((box.lower, box.upper)) and bool((box.lower == box.upper).all())


def sample_points(space: Space, count: int, with_start: bool = True) -> np.ndarray:
    """Return columns of points in no special place, always the same. `x0` comes first."""
    box = space.box
    unit = np.random.RandomState(0).uniform(-0.5, 0.5, (count, len(box.lower))).T
    if box.tails is not None:
        with np.errstate(all="ignore"):
            near = np.clip(-0.5 * box.middle / box.half, -0.4, 0.4) + _NEAR_THE_CENTRE * unit
        unit = np.where(box.tails.where, near, unit)
    with jax.ensure_compile_time_eval():
        points = np.array(_place(box, unit.astype(box.lower.dtype)))
    if with_start and (given := space.start or space.starts) is not None:
        points[:, 0] = given.x.reshape(len(points), -1)[:, 0]
    return points
