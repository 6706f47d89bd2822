"""The step that is best on quadratic models of the objective and the constraints."""

from typing import NamedTuple

import numpy as np

_NEWTON_STEPS, _ON_THE_EDGE = 20, 1.01
_NORMAL_SHARE = 0.8  # of the radius, for the step towards the constraints (Omojokun 1989)
_BINDING, _BALANCED = 1e-5, 0.01  # a distance in the box, and a share of the gradient
_TINY = 1e-300


class Quadratics(NamedTuple):
    """Functions of the step, with the objective first and then the constraints."""

    values: np.ndarray  # (k,)
    gradients: np.ndarray  # (k, n)
    hessians: np.ndarray  # (k, n, n)

    def at(self, step: np.ndarray) -> np.ndarray:
        return self.values + (self.gradients + self.hessians @ step / 2) @ step


def _in_a_ball(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> np.ndarray:
    """Minimise a quadratic, by Newton's method on the damping (Moré and Sorensen 1983)."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    damping = max(0, (np.abs(slopes) / radius - curvatures).max())
    for _ in range(_NEWTON_STEPS):
        damped = np.maximum(curvatures + damping, _TINY)
        step = -slopes / damped
        if (length := np.sqrt(step @ step)) <= _ON_THE_EDGE * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / damped))
    return axes @ step


@np.errstate(all="ignore")
def bounded_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Find roughly the minimum in a ball. The first variable to reach a limit is held there."""
    step, free = np.zeros_like(gradient), np.where(gradient > 0, low < 0, high > 0)
    while free.any():
        aim = np.where(free, 0, step)
        room = max(radius**2 - float(aim @ aim), _TINY) ** 0.5
        aim[free] = _in_a_ball((gradient + hessian @ aim)[free], hessian[free][:, free], room)
        inside = aim.clip(low, high)
        if not (crossing := free & (inside != aim)).any():
            return aim
        shares = np.where(crossing, (inside - step) / (aim - step), np.inf)
        first = shares.argmin()
        step += shares[first] * (aim - step)
        step[first], free[first] = inside[first], False
    return step


def constrained_step(
    model: Quadratics, radius: float, low: np.ndarray, high: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Get as near to the `limits` as the radius allows, and then lower the objective by SLSQP."""
    from scipy.optimize import minimize

    sizes = radius * np.linalg.norm(model.gradients, axis=1)
    sizes[0] += radius**2 * np.linalg.norm(model.hessians[0])
    sizes = np.where(sizes > 0, sizes, 1)
    excess = (model.values[1:] - model.values[1:].clip(*limits)) / sizes[1:]
    normals = (model.gradients / sizes[:, None])[1:] * (excess != 0)[:, None]
    nearest = bounded_step(excess @ normals, normals.T @ normals, _NORMAL_SHARE * radius, low, high)
    reached = model.at(nearest)[1:]
    sides = np.append(np.minimum(limits[0], reached), -np.maximum(limits[1], reached))
    # Each finite limit is one inequality.
    rows = np.vstack([np.eye(len(sizes))[1:], -np.eye(len(sizes))[1:]])[np.isfinite(sides)]
    sides, scales = sides[np.isfinite(sides)], np.abs(rows) @ sizes

    def slopes(u: np.ndarray) -> np.ndarray:
        return (model.gradients + model.hessians @ (radius * u)) * (radius / sizes[:, None])

    found = minimize(
        lambda u: (model.at(radius * u)[0] - model.values[0]) / sizes[0],
        nearest / radius,
        jac=lambda u: slopes(u)[0],
        method="SLSQP",
        bounds=np.transpose([low / radius, high / radius]).clip(-1, 1),
        constraints={
            "type": "ineq",
            "fun": lambda u: np.append((rows @ model.at(radius * u) - sides) / scales, 1 - u @ u),
            "jac": lambda u: np.vstack([rows @ slopes(u), -2 * u]),
        },
        tol=1e-12,
    )
    return radius * found.x if np.isfinite(found.x).all() else nearest


def multipliers(model: Quadratics, free: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the derivative of the minimum by each limit. NaN unless the forces balance there."""
    slope, normals = model.gradients[0, free], model.gradients[1:, free]
    lengths, found = np.linalg.norm(normals, axis=1), np.zeros(len(normals))
    binds = np.abs(model.values[1:] - limits).min(0) < _BINDING * lengths
    shares, _, rank, _ = np.linalg.lstsq(normals[binds].T / lengths[binds], slope, _BALANCED)
    found[binds] = shares / lengths[binds]
    is_balanced = np.linalg.norm(slope - found @ normals) <= _BALANCED * np.linalg.norm(slope)
    return found if rank == binds.sum() and (is_balanced or not binds.any()) else found + np.nan
