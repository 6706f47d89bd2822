"""SciPy's robust losses. Each function takes the size of a residual, in units of `f_scale`.

No value squares a large size, which could overflow where the loss itself does not.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

from gdsjax._types import Array

LINEAR = "linear"
_FLAT = 1e9  # beyond this the arctangent of the square is constant, in either float type


class Loss(NamedTuple):
    value: Callable[[ModuleType, Array], Array]  # what takes the place of the square
    weight: Callable[[ModuleType, Array], Array]  # its first derivative, over that of the square
    curvature: Callable[[Array], Array]  # likewise its second, from the weight


def _cauchy(xp: ModuleType, size: Array) -> Array:
    larger, smaller = xp.maximum(size, 1), xp.minimum(size, 1)
    return 2 * xp.log(larger) + xp.log1p((smaller / larger) ** 2)


ROBUST = {
    "soft_l1": Loss(
        lambda xp, a: a * (a / (1 + xp.hypot(1, a)) * 2),
        lambda xp, a: 1 / xp.hypot(1, a),
        lambda w: w**3,
    ),
    "huber": Loss(
        lambda xp, a: xp.minimum(a, 1) * (2 * a - xp.minimum(a, 1)),
        lambda xp, a: 1 / xp.maximum(a, 1),
        lambda w: (w == 1).astype(w.dtype),
    ),
    "cauchy": Loss(
        _cauchy,
        lambda xp, a: 1 / (1 + a * a),
        lambda w: w * (2 * w - 1),
    ),
    "arctan": Loss(
        lambda xp, a: xp.arctan(xp.minimum(a, _FLAT) ** 2),
        lambda xp, a: 1 / (1 + a**4),
        lambda w: w * (4 * w - 3),
    ),
}
