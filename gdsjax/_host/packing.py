"""A pytree as a few buffers, since every argument of a compiled program costs time in a call."""

import math
from collections.abc import Hashable

import jax

from gdsjax._arrays import namespace
from gdsjax._types import Array, PyTree

_LARGE = 4096  # an array with more elements keeps its own buffer, so that it is updated in place


class Packing:
    """For trees like the given one, in NumPy or traced. The first `leading` axes are kept."""

    def __init__(self, like: PyTree, leading: int = 0) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._leading = leading
        self._shapes = [leaf.shape[leading:] for leaf in leaves]
        members: dict[Hashable, list[int]] = {}
        for at, (leaf, shape) in enumerate(zip(leaves, self._shapes, strict=True)):
            members.setdefault(leaf.dtype.name if math.prod(shape) <= _LARGE else at, []).append(at)
        self._members = list(members.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves, xp = jax.tree.leaves(tree), namespace(tree)
        flat = (*leaves[0].shape[: self._leading], -1)
        return [
            xp.concatenate([leaves[at].reshape(flat) for at in members], -1)
            if members[1:]
            else leaves[members[0]]
            for members in self._members
        ]

    def unpack(self, buffers: list[Array]) -> PyTree:
        leaves: list[PyTree] = [None] * len(self._shapes)
        for buffer, members in zip(buffers, self._members, strict=True):
            if not members[1:]:
                leaves[members[0]] = buffer
                continue
            end = 0
            for at in members:
                start, end = end, end + math.prod(self._shapes[at])
                leaves[at] = buffer[..., start:end].reshape(buffer.shape[:-1] + self._shapes[at])
        return jax.tree.unflatten(self._structure, leaves)
