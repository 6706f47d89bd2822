"""A bounded cache for values that its key alone cannot make."""

import functools
from collections.abc import Callable
from typing import Any


def cells(size: int) -> Callable[..., list[Any]]:
    """A function that gives each key a list of its own, empty until the caller fills it."""
    return functools.lru_cache(maxsize=size)(lambda *key: [])
