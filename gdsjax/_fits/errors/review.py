"""Raises or warns if the errors of a fit would mislead."""

from collections.abc import Callable

import numpy as np

from gdsjax._arrays import length, namespace
from gdsjax._fits.errors.covariance import MOST_DOUBT, Uncertainty
from gdsjax._fits.fit import Fit
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.derivatives.linearisation import Linearisation
from gdsjax._problem.precision import ENABLE_X64
from gdsjax._problem.variables.layout import Layout, searched_names
from gdsjax._problem.variables.starts import vectors
from gdsjax._result import Missing, Result
from gdsjax._types import Array, Count
from gdsjax._warnings import warn

_AS_WELL = 4  # variances of a residual: a rise in the sum of squares of two standard errors
_ELSEWHERE = 3  # standard errors
_SAME_FIT = 0.01  # of a residual's variance
_RARELY = 4.75  # standard deviations, which a normal variable passes once in a million
_ROUNDINGS = 100
_LEAST_RESIDUAL = 30  # roots of the least float. Below that, the squares of some residuals vanish


def most_chi_squared(count: Count) -> Array:
    """Return the χ² that so many residuals pass once in a million fits (Wilson and Hilferty)."""
    xp = namespace(count)
    freedom = xp.maximum(xp.asarray(count).astype(np.float32), 1)
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + _RARELY * xp.sqrt(spread)) ** 3


def warn_of_misfit(fit: Fit) -> None:
    """Warn of a sum of squares that the true `sigma` cannot explain."""
    assert fit.dof is not None
    if most_chi_squared(fit._basis.counted) < float(fit.fun) < np.inf:
        warn(
            f"χ² is {fit.fun:.4g} for {fit.dof} degrees of freedom, far more than sigma explains, "
            "so the standard errors are too small. The model or sigma may be wrong, or a better "
            "fit may have been missed: try smallest_basin=1e-4."
        )


def is_out_of_range(site: BoundedPoint, fit: Linearisation) -> Array:
    """Return whether the squares overflow, or vanish before the variables are resolved."""
    xp, floats = namespace(site, fit), np.finfo(site.x.dtype)
    size, floor = length(fit.values), (float(floats.tiny) * len(fit.values)) ** 0.5
    reach = xp.nan_to_num(length(fit.jacobian.columns) * (site.span / site.size)).max()
    vanish = (size < _LEAST_RESIDUAL * floor) & (reach > 0) & (float(floats.eps) * reach < floor)
    return vanish | (xp.isfinite(fit.values).all() & (size > float(floats.max) ** 0.5))


def review(
    layout: Layout, result: Result, site: BoundedPoint, fit: Linearisation, found: Uncertainty
) -> None:
    """Raise if the search could not see the sum of squares, and warn of errors that mislead."""
    bad = np.isnan(fit.values)
    if result.fun == np.inf and bad.any() and not bad.all():
        raise ValueError(
            f"The sum of squares was never finite, and residual {bad.argmax()} is NaN while others "
            "are not. Look for a NaN in the data, and drop that row or leave it out with where=."
        )
    if is_out_of_range(site, fit):
        wider = f", or {ENABLE_X64}" if layout.dtype == np.float32 else ""
        raise ValueError(
            f"The residuals are about {np.abs(fit.values).max():.0e}, and {layout.dtype} cannot "
            f"hold their squares. Pass sigma= of about their size{wider}."
        )
    if found.few_inliers and (found.missing == Missing.ROUGH).any():
        warn(
            "No standard errors are given: too few residuals lie within f_scale to tell them. "
            "Set f_scale to the scatter of the good data, or a little more."
        )
    elif (rough := found.missing == Missing.ROUGH).any():
        names = ", ".join(f"x{name}" for name in np.array(searched_names(layout))[rough])
        warn(
            f"No standard error is given for {names}: the derivatives of the residuals are too "
            f"rough to fix it within {MOST_DOUBT:.0%}. Compute the residuals to more digits, leave "
            "more of max_evals for a black box's differences, or use gdsjax.profile."
        )
    if found.ill_conditioned:
        warn(
            "The variables are so nearly dependent that float32 may have missed the best fit. "
            f"Centre and scale the predictors, or for float64 {ENABLE_X64}."
        )


def warn_of_rivals(
    layout: Layout,
    result: Result,
    site: BoundedPoint,
    fit: Linearisation,
    found: Uncertainty,
    measure: Callable[[Array], Array],
) -> None:
    """Warn of a distant minimum that fits about as well, unless it only renames the variables."""
    x, funs, best = site.x, np.asarray(result.minima.fun, float), float(result.fun)
    rounding = _ROUNDINGS * np.finfo(x.dtype).eps
    rivals = vectors(layout, result.minima.x, "minima")
    gaps = np.abs(rivals - x[:, None])
    if site.periodic is not None:
        gaps = np.where(site.periodic, np.minimum(gaps, site.span[:, None] - gaps), gaps)
    apart = gaps > _ELSEWHERE * found.errors[:, None]
    apart &= (found.missing == 0)[:, None]
    # With no noise in the data, the rounding of the model is all the variance there is.
    floor = rounding * (best + rounding * np.nansum(np.asarray(fit.jacobian.columns, float) ** 2))
    close = funs <= best + _AS_WELL * found.unit_rise + floor
    close &= apart.any(0) & np.isfinite(funs)
    # Terms that trade places, and signs that cancel, give the same fit under other names.
    room = _SAME_FIT * found.unit_rise + floor
    slack = _ELSEWHERE * found.errors + rounding**0.5 * np.abs(x)
    unmatched = np.abs(np.abs(rivals)[:, None] - np.abs(x)[None, :, None]) > slack[None, :, None]
    is_renamed = ~(unmatched.all(0) & (found.missing == 0)[:, None]).any(0)
    twins = np.flatnonzero(close & is_renamed & (funs <= best + room))
    close[twins] = False
    if twins.size:
        gaps_squared = ((measure(rivals[:, twins]) - fit.values[:, None]) ** 2).sum(0)
        close[twins[: len(gaps_squared)]] = gaps_squared > _AS_WELL * room
    if close.any():
        rival = int(close.argmax())
        at = int(apart[:, rival].argmax())
        warn(
            f"Another minimum fits about as well (a sum of squares of {funs[rival]:.6g}, against "
            f"{best:.6g}), with x{searched_names(layout)[at]} at {rivals[at, rival]:.6g} "
            f"and not {x[at]:.6g}. The standard errors understate the doubt: see .minima and "
            "gdsjax.profile, or narrow the bounds."
        )
