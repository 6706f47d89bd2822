"""Student's quantile, for a level and degrees of freedom that may be traced."""

import numpy as np

from gdsjax._arrays import namespace, repeat_while
from gdsjax._types import Array, PyTree

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MOST_FREEDOM = 1e10  # here the distribution is normal
_REACH = 12  # standard deviations, beyond which the density is nothing
_STEPS = 50


def squared_quantile(level: Array, freedom: Array) -> Array:
    """Return the quantile of F(1, `freedom`), which for infinite `freedom` is that of a chi-square.

    With t = √freedom tan θ, the density of θ is cos θ to the power `freedom` - 1. Its tail is
    convex, so Newton's steps from 0 rise to the root.
    """
    xp = namespace(level, freedom)
    freedom = xp.clip(xp.asarray(freedom, float), 1, _MOST_FREEDOM)
    nodes, weights = (a.astype(freedom.dtype) for a in ((_NODES + 1) / 2, _WEIGHTS / 2))
    end = xp.minimum(_REACH / xp.sqrt(freedom), np.pi / 2)
    below_one = 1 - float(np.finfo(freedom.dtype).eps)

    def density(angle: Array) -> Array:
        return xp.exp((freedom - 1) / 2 * xp.log1p(-xp.minimum(xp.sin(angle) ** 2, below_one)))

    def tail(angle: Array) -> Array:
        return (end - angle) * (weights * density(angle + (end - angle) * nodes)).sum()

    wanted = xp.asarray(1 - level, freedom.dtype) * tail(0 * end)

    def step(state: PyTree) -> PyTree:
        count, angle = state
        return count + 1, angle + (tail(angle) - wanted) / density(angle)

    _, angle = repeat_while(lambda state: state[0] < _STEPS, step, (0, 0 * wanted))
    return freedom * xp.tan(angle) ** 2
