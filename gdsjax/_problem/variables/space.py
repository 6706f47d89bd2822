"""The search space: checked, rounded to the float type, and without its fixed variables."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import default_float, default_int, is_array, is_traced, namespace
from gdsjax._cache import Cache, bytes_in
from gdsjax._problem.precision import ENABLE_X64, FEW_FLOATS, float_type
from gdsjax._problem.variables.layout import Constants, Layout, Skeleton, Slot, Static, names
from gdsjax._problem.variables.parse_bounds import (
    Parsed,
    Variable,
    needs_a_point,
    parse,
    plain,
    plain_start,
    warn_of_order,
    warn_of_two_readings,
)
from gdsjax._problem.variables.starts import Starts, first_of, read_starts
from gdsjax._problem.variables.unit_box import Box, make_box
from gdsjax._tables import written_order
from gdsjax._types import Array, Flag, PyTree, Unchecked
from gdsjax._warnings import warn

_CACHED_BYTES, _ENTRY_BYTES = 2**24, 2**19
_NEAR_THE_CENTRE = 0.15  # of the unit box, within which an open variable has an ordinary size
_spaces = Cache(_CACHED_BYTES)
_place = jax.jit(Box.place)


class InitialPoint(NamedTuple):
    """`x0` in both coordinates, since the map between them rounds."""

    x: Array
    unit: PyTree
    given: Flag = np.True_  # if not, it only gives a task without `x0` the shape of one with it


class Space(NamedTuple):
    """The arrays that describe the space. With a `Layout`, they rebuild the user's `x`."""

    box: Box
    constants: Constants
    start: InitialPoint | None
    valid: Flag  # false for bad bounds that are traced, and so cannot raise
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
    layout = replace(
        layout, order=written_order(getattr(bounds, "lower", bounds)) or written_order(x0)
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
        valid = _check(low, high, start, log, integer, periodic, slots, dtype)
        lower, upper = _representable(low, high, integer, dtype)
        doubt = _too_narrow(low, high, lower, upper, integer, slots)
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


def _check(
    low: Array,
    high: Array,
    start: PyTree,
    log: np.ndarray,
    integer: np.ndarray,
    periodic: np.ndarray,
    slots: tuple[Slot | None, ...],
    dtype: np.dtype,
) -> Flag:
    """Raise for the first fault that is known now, and return whether the traced rest hold."""
    xp = namespace(low, high)
    exact = min(2 ** np.finfo(dtype).nmant, np.iinfo(default_int()).max)
    largest = float(np.finfo(dtype).max)
    huge = [xp.isfinite(side) & (xp.abs(side) > exact) for side in (low, high)]
    faults = [
        ("bounds", xp.isnan(low) | xp.isnan(high), "a bound is NaN. Use None for an open side"),
        ("bounds", low > high, "the lower bound is above the upper one"),
        ("bounds", (low > largest) | (high < -largest), f"no finite {dtype} lies between them"),
        ("bounds", periodic & log, "periodic=True cannot go with log=True. Drop one of them"),
        ("bounds", periodic & integer, "periodic=True is for reals, but integrality marks it"),
        ("bounds", log & (low <= 0), "log=True needs a positive lower bound"),
        ("bounds", integer & (xp.ceil(low) > high), "no integer lies between them"),
        (
            "bounds",
            integer & (huge[0] | huge[1]),
            f"integers beyond {exact} are not exact in {dtype}. Narrow them, or enable x64",
        ),
    ]
    if periodic.any():
        is_open = periodic & (xp.isinf(low) | xp.isinf(high))
        faults.append(("bounds", is_open, "periodic=True needs two finite ends, a period apart"))
    if start is not None:
        xp = namespace(low, high, start)
        # An x0 on a bound may have been rounded across it on its way to the float type.
        point, lower, upper = (v.astype(dtype) for v in (start, low, high))
        inside = xp.isfinite(point) & (lower <= point) & (point <= upper)
        faults.append(("x0", ~inside, "x0 must be finite and inside the bounds"))
        faults.append(("x0", integer & (xp.floor(start) != start), "it must be a whole number"))

    valid = np.True_
    for argument, where, cure in faults:
        if is_traced(where):
            valid = valid & ~where.any()
        elif where.any():
            at = int(where.argmax())
            found = "traced" if is_traced((low, high)) else f"({float(low[at])}, {float(high[at])})"
            if argument == "x0":
                found = f"{float(start[at])}, with bounds {found}"
            raise ValueError(f"{argument}{names(slots)[at]} is {found}: {cure}.")
    return valid


def _representable(
    low: Array, high: Array, integer: np.ndarray, dtype: np.dtype
) -> tuple[Array, Array]:
    """Round the bounds inwards to `dtype`, so that no point can fall outside the originals."""

    def inwards(side: Array, sign: int) -> Array:
        xp = namespace(side)
        side = xp.where(integer, sign * xp.ceil(sign * side), side)
        tiny = float(np.finfo(dtype).tiny)  # XLA takes anything smaller for zero
        side = xp.where(xp.abs(side) < tiny, xp.where(sign * side > 0, sign * tiny, 0), side)
        rounded = side.astype(dtype)
        if side.dtype.itemsize <= dtype.itemsize:
            return rounded
        outside = sign * rounded.astype(side.dtype) < sign * side
        return xp.where(outside, xp.nextafter(rounded, dtype.type(sign * np.inf)), rounded)

    lower, upper = inwards(low, 1), inwards(high, -1)
    xp = namespace(lower, upper)
    between_floats = lower > upper  # such as low == high == 0.1 in float32
    nearest = low.astype(dtype)
    return xp.where(between_floats, nearest, lower), xp.where(between_floats, nearest, upper)


def _too_narrow(
    low: Array,
    high: Array,
    lower: Array,
    upper: Array,
    integer: np.ndarray,
    slots: tuple[Slot | None, ...],
) -> str | None:
    """Raise for a range that holds no float, and describe one that holds few."""
    if is_traced((low, high)):
        return None
    spacing = np.maximum(
        np.spacing(np.maximum(np.abs(lower), np.abs(upper))), np.finfo(lower.dtype).tiny
    )
    few = (low < high) & (high - low < FEW_FLOATS * spacing.astype(float)) & ~integer
    if not few.any():
        return None
    empty = few & ((lower < low) | (upper > high))
    at = int((empty if empty.any() else few).argmax())
    count = "no" if empty.any() else f"only about {int((high - low)[at] / spacing[at]) + 1}"
    cure = f", or {ENABLE_X64} and give no float32 x0" if lower.dtype == np.float32 else ""
    message = (
        f"bounds{names(slots)[at]} is ({float(low[at])}, {float(high[at])}), which holds {count} "
        f"{lower.dtype} values. Search for the offset from one end{cure}."
    )
    if empty.any():
        raise ValueError(message)
    return message
