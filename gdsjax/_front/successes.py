"""Tells `batch` whether the searches in `solve` succeeded, whatever `solve` itself returns."""

import contextlib
import contextvars
from collections.abc import Iterator

from gdsjax._jax import trace_state
from gdsjax._types import Flag, PyTree

_listener: contextvars.ContextVar[PyTree] = contextvars.ContextVar("listener", default=None)


@contextlib.contextmanager
def noted_successes() -> Iterator[list[PyTree]]:
    """Collect the `success` of each call in this trace. Those of inner traces cannot leave them."""
    successes: list[PyTree] = []
    token = _listener.set((trace_state(), successes))
    try:
        yield successes
    finally:
        _listener.reset(token)


def note_success(success: Flag) -> None:
    if (listener := _listener.get()) is not None and listener[0] == trace_state():
        listener[1].append(success)
