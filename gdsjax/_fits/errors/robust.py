"""The errors of a fit with a robust loss, by Huber's sandwich estimate (statsmodels' H1).

The covariance is that of least squares, with another variance in place of the residuals':
K² Σψ² / dof / mean(ψ')², where ψ is half the derivative of the loss.
"""

import numpy as np

from gdsjax._arrays import length, namespace
from gdsjax._fits.fitting.losses import LINEAR, ROBUST
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._types import Array, Flag, PyTree

_NODES = (np.arange(64) + 0.5) / 64  # of the midpoint rule
_NORMAL_REACH = 8  # standard deviations
_FEWEST_INLIERS = 3  # beyond those that the variables can always bring within f_scale
_LEAST_SHARE = 0.25  # of dof, if that is fewer


def pulls(residuals: PyTree, weighting: Weighting) -> Array:
    """Return ψ, which is how hard each residual pulls at the fit.

    For the linear loss it is the residual.
    """
    return residuals if weighting.loss == LINEAR else residuals * _weights(residuals, weighting)


def scatter(
    residuals: PyTree, counted: Array, dof: Array, weighting: Weighting, absolute: bool
) -> tuple[Array, Array, Flag]:
    """Return the root of the variance, the mean of ψ', and whether there are too few inliers."""
    xp, dtype = namespace(residuals, counted, dof, weighting), residuals.dtype
    freedom, one = xp.maximum(dof, 1).astype(dtype), xp.ones((), dtype)
    if weighting.loss == LINEAR:
        return one if absolute else length(residuals) / xp.sqrt(freedom), one, False
    count = xp.maximum(counted.sum(), 1).astype(dtype)
    free, pull = count - dof.astype(dtype), pulls(residuals, weighting)
    curvatures = ROBUST[weighting.loss].curvature(_weights(residuals, weighting))
    mean = xp.where(counted, curvatures, 0).sum() / count
    variance = xp.where(counted, (curvatures - mean) ** 2, 0).sum() / count
    if absolute:  # within f_scale the scatter is known, and only the outliers are read
        inside = xp.abs(residuals) <= weighting.f_scale
        pull = xp.where(counted & inside, _normal_pull(weighting, dtype), pull)
    deviation = length(pull) / xp.sqrt(count if absolute else freedom)
    needed = xp.minimum(xp.maximum(free, _FEWEST_INLIERS), _LEAST_SHARE * dof.astype(dtype))
    is_unsure = (mean <= 0) | ((dof > 0) & (mean * count - free < needed))
    mean = xp.where(mean > 0, mean, 1)
    return (1 + free / count * variance / mean**2) * deviation / mean, mean, is_unsure


def _weights(residuals: PyTree, weighting: Weighting) -> Array:
    xp = namespace(residuals, weighting)
    return ROBUST[weighting.loss].weight(xp, xp.abs(residuals) / weighting.f_scale)


def _normal_pull(weighting: Weighting, dtype: np.dtype) -> Array:
    """Return the root mean square of ψ, for standard normal residuals within `f_scale`."""
    xp = namespace(weighting)
    sizes = xp.minimum(weighting.f_scale, _NORMAL_REACH) * _NODES.astype(dtype)
    density = xp.exp(-(sizes**2) / 2)
    return length(pulls(sizes, weighting) * xp.sqrt(density / density.sum()))
