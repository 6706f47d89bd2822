"""Pytrees, split into what a compiled program depends on and what it is handed."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from gdsjax._arrays import is_array, is_traced, namespace
from gdsjax._problem.variables.choices import ChoiceOptions
from gdsjax._types import Array, PyTree, Unchecked


class Static:
    """A value in a cache key. 1 differs from 1.0, and an unhashable value matches nothing."""

    def __init__(self, value: PyTree) -> None:
        self.value = value
        try:
            hash(value)
            self._key: Any = (type(value), value)
        except TypeError:
            self._key = object()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: PyTreeDef
    leaves: tuple[Static | None, ...]

    def fill(self, arrays: list[Array]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf.value for leaf in self.leaves]
        return self.structure.unflatten(leaves)


def split(tree: PyTree, taken: Callable[[PyTree], bool] = is_array) -> tuple[Skeleton, list[Array]]:
    leaves, structure = jax.tree.flatten(tree)
    statics = tuple(None if taken(leaf) else Static(leaf) for leaf in leaves)
    return Skeleton(structure, statics), [leaf for leaf in leaves if taken(leaf)]


@dataclass(frozen=True)
class Slot:
    """Where one array of `x` lies in the vector of all variables."""

    path: str
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    choice: ChoiceOptions | None = field(default=None, compare=False)  # programs see only the index


class Constants(NamedTuple):
    """The parts of `x` that are not searched."""

    fixed: PyTree  # a vector of all variables, read where they are fixed; None if none is
    passed: list[Array]  # arrays of x0 that are not floats


@dataclass(frozen=True)
class Layout:
    """How the vector of searched variables becomes the user's `x`."""

    skeleton: Skeleton
    slots: tuple[Slot | None, ...]  # one for each array of x; None if it passes through
    free: tuple[int, ...] | None  # the searched variables; None if all are
    n: int
    dtype: np.dtype
    order: tuple[str, ...] = field(default=(), compare=False)  # see `written_order`

    def arrays(self, vector: Array, constants: Constants) -> list[Array]:
        """Cut a vector into the arrays of `x`.

        It may have leading axes, which the searched arrays then get.
        """
        if self.free is not None:
            source = np.full(len(constants.fixed), -1)
            source[list(self.free)] = np.arange(self.n)
            spread = vector[..., np.maximum(source, 0)]
            vector = namespace(vector, constants).where(source >= 0, spread, constants.fixed)
        passed = iter(constants.passed)
        return [next(passed) if slot is None else _cut(vector, slot) for slot in self.slots]

    def stacked(self, rows: Array, constants: Constants) -> list[Array]:
        """Cut many points into the arrays of `x`, each with a leading axis."""
        if is_traced((rows, constants)):
            return jax.vmap(self.arrays, (0, None))(rows, constants)
        passed: list[Array] = [jnp.broadcast_to(a, (len(rows), *a.shape)) for a in constants.passed]
        return self.arrays(rows, constants._replace(passed=passed))

    def plain(self) -> "Layout":
        """Return the layout of one vector, which is all that the search knows of `x`."""
        return _vector_layout(self.n, self.dtype)

    def fill(self, arrays: list[Array], as_objects: bool = False) -> PyTree:
        """Build `x` from its arrays. A black box gets a choice's options `as_objects`."""
        chosen = [
            slot.choice.picked(array, as_objects) if slot and slot.choice else array
            for slot, array in zip(self.slots, arrays, strict=True)
        ]
        return self.skeleton.fill(chosen)

    def build(self, vector: Array, constants: Constants, as_objects: bool = False) -> PyTree:
        return self.fill(self.arrays(vector, constants), as_objects)

    def in_float64(self) -> "Layout":
        """Return this layout in float64, for NumPy code beside a search in float32."""
        wide = np.dtype(np.float64)
        slots = (replace(s, dtype=wide) if s and s.dtype == self.dtype else s for s in self.slots)
        return replace(self, slots=tuple(slots))


@functools.lru_cache
def _vector_layout(n: int, dtype: np.dtype) -> Layout:
    skeleton = Skeleton(jax.tree.structure(0), (None,))
    return Layout(skeleton, (Slot("", 0, (n,), dtype),), None, n, dtype)


def _cut(vector: Array, slot: Slot) -> Array:
    if (slot.shape, slot.dtype) == (vector.shape[-1:], vector.dtype) and is_traced(vector):
        return vector  # even steps that do nothing take time to trace
    part = vector[..., slot.offset : slot.offset + math.prod(slot.shape)]
    return part.reshape(vector.shape[:-1] + slot.shape).astype(slot.dtype)


def names(slots: tuple[Slot | None, ...]) -> list[str]:
    """Return the path of every variable, such as `['w'][0, 1]`."""
    return [
        slot.path + (str(list(index)) if index else "")
        for slot in slots
        if slot is not None
        for index in np.ndindex(slot.shape)
    ]


def searched_names(layout: Layout) -> list[str]:
    every = names(layout.slots)
    return every if layout.free is None else [every[at] for at in layout.free]


def position_of(argument: str, variable: Unchecked, labels: list[str]) -> int:
    """Return the position of a variable that is given by its label or its position."""
    known: dict[object, int] = {key: i for i, name in enumerate(labels) for key in (i, name)}
    if not isinstance(variable, str | Integral) or variable not in known:
        raise ValueError(
            f"{argument} has {variable!r}: name a variable that is not fixed, of {labels}."
        )
    return known[variable]
