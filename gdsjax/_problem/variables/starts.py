"""Points to begin from."""

from typing import NamedTuple

import jax
import numpy as np

from gdsjax._arrays import is_traced, namespace
from gdsjax._problem.variables.layout import Layout, searched_names
from gdsjax._problem.variables.parse_bounds import numbers
from gdsjax._problem.variables.unit_box import Box
from gdsjax._types import Array, Count, Flag, PyTree, Unchecked

_LEAST_ROOM = 64  # for `x0` and the minima of an earlier result


class Starts(NamedTuple):
    """As columns. Repeats are moved to the end, and only `count` are used."""

    x: Array
    unit: Array
    count: Count  # type: ignore[assignment]  # it hides the method of a tuple

    def padded(self) -> "Starts":
        given = self.x.shape[1]
        columns = np.minimum(np.arange(room_for(given)), given - 1)
        return Starts(self.x[:, columns], self.unit[:, columns], self.count)


def room_for(count: int) -> int:
    """Round up a number of starts. There are few sizes, since each compiles the search again."""
    return max(1 << (count - 1).bit_length(), _LEAST_ROOM)


def first_of(starts: PyTree) -> PyTree:
    """Return the first start, which gives `x` its structure when the bounds do not."""
    if type(starts) in (list, tuple):
        return starts[0] if starts else None
    return jax.tree.map(lambda leaf: leaf[0] if np.ndim(leaf) else leaf, starts)


def rows(points: PyTree, index: PyTree) -> PyTree:
    """Index points that are stacked in the structure of `x`. Static leaves have no axis."""
    return jax.tree.map(
        lambda a: namespace(a, index).asarray(a)[index] if np.ndim(a) else a, points
    )


def vectors(layout: Layout, points: Unchecked, name: str) -> Array:
    """Turn points that are stacked in the structure of `x` into columns of searched variables."""
    try:
        leaves = layout.skeleton.structure.flatten_up_to(points)
    except ValueError as error:
        raise ValueError(
            f"{name} must have the structure of x, with a leading axis in every array: {error}"
        ) from None
    arrays = [leaf for leaf, kept in zip(leaves, layout.skeleton.leaves, strict=True) if not kept]
    parts: list[Array] = []
    for slot, leaf in zip(layout.slots, arrays, strict=True):
        if slot is None:
            continue
        if slot.choice is not None and np.iterable(leaf) and not isinstance(leaf, str):
            leaf = [slot.choice.index(name, option) for option in leaf]
        array = numbers(f"{name}{slot.path}", leaf)
        count = len(parts[0]) if parts else max(array.shape[:1], default=0) or "points"
        if array.shape != (count, *slot.shape):
            raise ValueError(
                f"{name}{slot.path} has shape {array.shape}: stack one point or more along a "
                f"leading axis, which gives shape ({', '.join(map(str, (count, *slot.shape)))})."
            )
        parts.append(array.reshape(len(array), -1))
    xp = namespace(parts)
    every = xp.concatenate([xp.asarray(part).astype(layout.dtype) for part in parts], 1).T
    return every if layout.free is None else every[np.array(layout.free)]


def best_vector(layout: Layout, result: PyTree) -> Array:
    """Return the searched variables of a result's best point."""
    return vectors(layout, rows(result.minima.x, np.arange(1)), "x")[:, 0]


def read_starts(
    layout: Layout, box: Box, points: Array, x0: PyTree, lenient: bool
) -> tuple[Starts, Flag]:
    """Read the starts, with `x0` in front if it is not None.

    Also return whether they are valid, since traced ones cannot raise.
    """
    x = vectors(layout, points, "starts")
    x = namespace(x, box).clip(x, box.lower, box.upper) if lenient else x
    good = allowed(box, x)
    if not is_traced(good) and not good.all():
        point, at = np.argwhere(~good.T)[0]
        raise ValueError(
            f"starts has {x[at, point]} for x{searched_names(layout)[at]} in its point {point}: "
            "each must be finite and inside the bounds, and whole for an integer."
        )
    return distinct_starts(box, x, x0), good.all()


def allowed(box: Box, x: Array) -> Array:
    """Mark the entries of points, in columns, that are values of their variables."""
    xp = namespace(x, box)
    # A point on a bound may have been rounded across it, and the bound itself inwards.
    slack = 2 * float(np.finfo(x.dtype).eps) * xp.abs(x)
    with np.errstate(all="ignore"):
        good = (box.lower <= x + slack) & (x - slack <= box.upper)
    return good if box.cell is None else good & ((box.cell == 0) | (xp.floor(x) == x))


def distinct_starts(box: Box, x: Array, x0: PyTree) -> Starts:
    xp = namespace(x, box, x0)
    x = xp.clip(x if x0 is None else xp.concatenate([x0[:, None], x], 1), box.lower, box.upper)
    count = x.shape[1]
    if not is_traced(x):
        distinct = np.sort(np.unique(x, axis=1, return_index=True)[1])
        x, count = x[:, np.resize(distinct, count)], len(distinct)
    return Starts(x, box.unit(x), np.int32(count))
