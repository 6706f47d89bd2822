"""The one class of our warnings, which point at the caller's line."""

import sys
import warnings
from types import FrameType

# Calls pass through these on their way from the user to us.
_GO_BETWEENS = ("gdsjax", "jax", "scipy", "contextlib")


class GdsjaxWarning(RuntimeWarning, UserWarning):
    """The run goes on, but it may not answer the question that was meant."""


def warn(message: str, category: type[GdsjaxWarning] = GdsjaxWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
