"""The one class of our warnings, which point at the caller's line."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from types import FrameType

# Calls pass through these on their way from the user to us.
_GO_BETWEENS = ("gdsjax", "jax", "scipy", "contextlib")
_is_silent = contextvars.ContextVar("is_silent", default=False)


class GdsjaxWarning(RuntimeWarning, UserWarning):
    """The run goes on, but it may not answer the question that was meant."""


def warn(message: str, category: type[GdsjaxWarning] = GdsjaxWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    if not _is_silent.get():
        warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def silenced(is_silent: bool) -> Iterator[None]:
    """Drop our warnings in this thread, where Python's filters would act on all threads."""
    token = _is_silent.set(is_silent)
    try:
        yield
    finally:
        _is_silent.reset(token)
