"""Tells padding from data. Only a residual that is 0 for every x is padding, and has no freedom.

An empty bin under the far tail of a peak is 0 at the fit, and so are its derivatives.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_traced, namespace, switch
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.derivatives.linearisation import Linearisation
from gdsjax._types import Array

PROBES = 16
_DECADES = 4  # by which a probe of a JAX function may pass the bounds
_UNDERFLOWING = 1e-30  # of the largest residual


def counted(
    site: BoundedPoint,
    fit: Linearisation,
    weighting: Weighting,
    measure: Callable[[Array], Array],
    is_seen: bool,
) -> Array:
    """Return which residuals count. `measure` gives them at other points, or as many as it may."""
    xp, columns = namespace(site, fit, weighting), fit.jacobian.columns
    known = (fit.values != 0) | (xp.isfinite(columns) & (columns != 0)).any(1)
    doubted = ~known if weighting.where is None else ~known & weighting.where

    def probed() -> Array:
        found = measure(_probes(site, inside=is_seen))
        varies = (xp.isfinite(found) & (found != 0)).any(1)
        if is_seen:  # within the bounds, a tail may underflow everywhere
            sizes = xp.abs(fit.values)
            varies |= ((sizes > 0) & (sizes < _UNDERFLOWING * sizes.max())).any()
        return known | (doubted & varies)

    if is_traced(doubted):
        return switch(doubted.any().astype(jnp.int32), (lambda: known, probed))
    return probed() if doubted.any() else known


def _probes(site: BoundedPoint, inside: bool) -> Array:
    """Return points across the box. Unless they must be `inside`, half go far beyond it."""
    xp, random = namespace(site), np.random.RandomState(0)
    shares, powers = random.uniform(-1, 1, (2, len(site.x), PROBES)).astype(site.x.dtype)
    lower, upper, x = site.lower[:, None], site.upper[:, None], site.x[:, None]
    points = xp.clip(x + shares * site.span[:, None], lower, upper)
    if not inside:
        far = (points + shares * site.size[:, None]) * 10 ** (_DECADES * powers)
        points = xp.where((np.arange(PROBES) % 2 == 0)[None], points, far)
    return xp.where(site.integer[:, None], xp.clip(xp.round(points), lower, upper), points)
