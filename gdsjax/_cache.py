"""A cache that is bounded by what it holds, where `functools` can only count entries."""

import gc
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax

from gdsjax._types import PyTree

Value = TypeVar("Value")


def bytes_in(tree: PyTree) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


class Cache:
    """Drops what was least recently used. The newest entry stays, however heavy it is."""

    def __init__(self, capacity: float, is_crowded: Callable[[], bool] = lambda: False) -> None:
        self._capacity, self._is_crowded = capacity, is_crowded
        self._entries: dict[Hashable, tuple[PyTree, float]] = {}
        self._lock = threading.RLock()

    def get(
        self, key: Hashable, make: Callable[[], Value], weigh: Callable[[Value], float]
    ) -> Value:
        with self._lock:
            if (entry := self._entries.pop(key, None)) is None:
                while self._entries and self._is_crowded():
                    # By halves, since a collection can take seconds.
                    for old in list(self._entries)[: (len(self._entries) + 1) // 2]:
                        del self._entries[old]
                    gc.collect()
                value = make()
                entry = (value, weigh(value))
                room = self._capacity - entry[1]
                while self._entries and sum(w for _, w in self._entries.values()) > room:
                    del self._entries[next(iter(self._entries))]
            self._entries[key] = entry
            return entry[0]
