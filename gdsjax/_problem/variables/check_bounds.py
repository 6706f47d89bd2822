"""The lower and upper bounds: checked, and rounded to the float type."""

import numpy as np

from gdsjax._arrays import default_int, is_traced, namespace
from gdsjax._problem.precision import ENABLE_X64, FEW_FLOATS
from gdsjax._problem.variables.layout import Slot, names
from gdsjax._types import Array, Flag, PyTree


def check(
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


def representable(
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


def too_narrow(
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
