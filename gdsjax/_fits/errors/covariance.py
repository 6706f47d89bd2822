"""The errors of a least-squares fit, from the SVD of its scaled Jacobian.

Nothing in the user's units is ever squared. A plain call runs this in NumPy and float64.
"""

from typing import NamedTuple

import jax
import numpy as np

from gdsjax._arrays import length, namespace
from gdsjax._fits.fitting.weighting import LINEAR, ROBUST, Weighting
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.derivatives.linearisation import Linearisation
from gdsjax._problem.functions.constraints import Limits
from gdsjax._result import Missing
from gdsjax._search.multipliers import TOUCHING, gaps_to_bounds, held, held_by_bounds, rows_of
from gdsjax._types import Array, Count, Flag, PyTree

MOST_DOUBT = 0.1  # the share by which the Jacobian's own error may move a standard error
_MOST_BLUR = 1e-4  # a rougher Jacobian cannot show that the data leave a direction open
_FLOAT32_RESOLVES = 3e-4  # of the scaled Jacobian's singular values, which the search squares
_MARGIN = 3  # over a Jacobian's estimated error

_NODES = (np.arange(64) + 0.5) / 64  # of the midpoint rule
_NORMAL_REACH = 8  # standard deviations
_FEWEST_INLIERS = 3  # beyond those that the variables can always bring within f_scale
_LEAST_SHARE = 0.25  # of dof, if that is fewer


class Uncertainty(NamedTuple):
    """With an entry or a column for each searched variable."""

    errors: Array  # 0 where one is missing
    factor: Array  # its columns have length 1, and their products are the correlations
    missing: Array  # the reason, or 0
    dof: Array
    counted: Count  # of the residuals that count
    unit_rise: Array  # of the objective, at one standard error
    few_inliers: Flag  # too few residuals lie within f_scale to tell the errors
    ill_conditioned: Array  # beyond what a search in float32 resolves


def uncertainty(
    site: BoundedPoint,
    fit: Linearisation,
    counted: Array,
    constraints: Linearisation | None,
    limits: Limits | None,
    weighting: Weighting,
    absolute: bool,
) -> Uncertainty:
    """Find the errors and the covariance from the Jacobian.

    With `absolute`, the residuals are known to have a variance of 1.
    """
    xp = namespace(site, fit, constraints, limits)
    (columns, blur), residuals = fit.jacobian, fit.values
    still, active = _held(
        site, fit._replace(values=pulls(residuals, weighting)), constraints, limits
    )
    broken = ~xp.isfinite(columns).all(0) & ~still
    kept = ~(still | broken)
    columns, blur = xp.where(kept[None], columns, 0), xp.where(kept, xp.minimum(blur, 1), 0)
    scales = length(columns)
    # A variable that only a constraint ties to the data still needs a comparable scale.
    scales = xp.where(scales > 0, scales, xp.where(scales.max() > 0, scales.max(), 1))

    eye = xp.eye(len(scales), dtype=scales.dtype)
    along, pinned = xp.where(kept[None], eye, 0), xp.zeros_like(kept)
    if constraints is not None:
        along, pinned = _along_constraints(constraints, active, kept, scales / scales.max())
    # Directions that are held get rows of their own, so that they do not look undetermined.
    stacked = xp.concatenate([columns / scales[None] @ along, eye - along])
    _, sizes, axes = xp.linalg.svd(stacked, full_matrices=False)
    rounding = len(sizes) * float(np.finfo(sizes.dtype).eps)
    floor = xp.clip(_MARGIN * length(axes * blur[None], 1), rounding, _MOST_BLUR)
    known = sizes > floor
    loose = (xp.where(known[:, None], 0, axes**2) > floor[:, None]).any(0)
    root = xp.where(known[:, None], axes / xp.where(known, sizes, 1)[:, None], 0) @ along
    widths = length(root)
    factor = root / xp.where(widths > 0, widths, 1)[None]

    free = xp.round(xp.trace(along)).astype(np.int32) - (~known).sum(dtype=np.int32)
    count = counted.sum(dtype=np.int32)
    dof = count - free
    deviation, curvature, few_inliers = scatter(residuals, counted, dof, weighting, absolute)
    doubt = length((blur * widths)[:, None] * (factor.T @ factor))  # to first order
    reasons = {
        Missing.NO_DATA: xp.broadcast_to(count == 0, loose.shape),
        Missing.INTEGER: site.integer,
        Missing.FIXED: site.lower == site.upper,
        Missing.BOUND: still,
        Missing.NO_GRADIENT: broken | ~xp.isfinite(residuals).all(),
        Missing.CONSTRAINT: pinned,
        Missing.UNDETERMINED: loose,
        Missing.NO_FREEDOM: xp.broadcast_to((dof <= 0) & (not absolute), loose.shape),
        Missing.ROUGH: (doubt > MOST_DOUBT) | few_inliers,
    }
    missing = xp.select(list(reasons.values()), [np.int32(reason) for reason in reasons], 0)
    errors = xp.where(missing == 0, widths * (deviation / scales) * site.size, 0)
    rise = curvature * deviation**2
    weak = (known & (sizes < _FLOAT32_RESOLVES)).any() & (site.x.dtype == np.float32)
    return Uncertainty(
        errors, factor, missing.astype(np.int32), dof, count, rise, few_inliers, weak
    )


def _along_constraints(
    constraints: Linearisation, active: PyTree, kept: Array, scales: Array
) -> tuple[Array, Array]:
    """Project onto the steps that keep to the active limits, and find what those pin down."""
    xp = namespace(constraints, active, kept, scales)
    columns, blur = constraints.jacobian
    normals = xp.where(active[:, None] & kept[None] & xp.isfinite(columns), columns, 0)
    normals = (normals / scales[None]).astype(scales.dtype)
    lengths = length(normals, 1)[:, None]
    held_axes = xp.diag((~kept).astype(scales.dtype))
    rows = xp.concatenate([normals / xp.where(lengths > 0, lengths, 1), held_axes])
    _, sizes, axes = xp.linalg.svd(rows, full_matrices=False)
    least = _MARGIN * len(sizes) * float(np.finfo(sizes.dtype).eps)
    floor = xp.clip(_MARGIN * xp.where(kept, blur, 0).max(), least, _MOST_BLUR)
    basis = xp.where((sizes > floor)[:, None], 0, axes)
    return basis.T @ basis, length(basis) <= floor


def _held(
    site: BoundedPoint, fit: Linearisation, constraints: Linearisation | None, limits: Limits | None
) -> tuple[Array, Array | None]:
    """Find the variables that a bound holds, and the active constraints.

    Lengths are in units of `site.size`.
    """
    xp, dtype = namespace(site, fit, constraints, limits), site.x.dtype
    touch = TOUCHING * float(np.finfo(dtype).eps) * site.span
    outwards, gaps = gaps_to_bounds(site.x, site.lower, site.upper, touch, site.periodic)
    finite = xp.isfinite(fit.jacobian.columns).all(0)
    pinned = ~site.movable | ((gaps == 0) & ~finite)
    columns = xp.where((finite & ~pinned)[None], fit.jacobian.columns, 0)
    peak = xp.abs(columns).max()
    unit = xp.where(peak > 0, peak, 1)
    columns, gaps = columns / unit, gaps / site.size
    slope, stiffness = (fit.values / unit) @ columns, (columns**2).sum(0)
    on_bound = (held_by_bounds(-outwards * slope, stiffness, gaps) | (gaps == 0)) & (stiffness > 0)
    if constraints is None or limits is None:
        return on_bound | pinned, None
    values, normals = constraints.values, constraints.jacobian.columns
    rows, _ = rows_of(outwards, gaps, pinned, touch / site.size, values, normals, limits)
    guess = xp.append(on_bound, xp.zeros(len(values), bool))
    model = (xp.nan_to_num(slope), xp.where(stiffness > 0, stiffness, 1), rows)
    # In the search's float type, which says how nearly two limits must agree to be one.
    slope, stiffness, rows = jax.tree.map(
        lambda a: a if a.dtype == bool else a.astype(dtype), model
    )
    found, _ = held(slope, stiffness, rows, guess)
    return found[: len(gaps)] | pinned, found[len(gaps) :]


def pulls(residuals: PyTree, weighting: Weighting) -> Array:
    """Return ψ, which is how hard each residual pulls at the fit.

    For the linear loss it is the residual.
    """
    return residuals if weighting.loss == LINEAR else residuals * _weights(residuals, weighting)


def scatter(
    residuals: PyTree, counted: Array, dof: Array, weighting: Weighting, absolute: bool
) -> tuple[Array, Array, Flag]:
    """Return the root of the variance, the mean of ψ', and whether there are too few inliers.

    A robust loss has Huber's sandwich estimate (statsmodels' H1) in place of the residuals'
    variance: K² Σψ² / dof / mean(ψ')², where ψ is half the derivative of the loss.
    """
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
