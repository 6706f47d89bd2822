"""A local model of a black box, through the nearest points that have been evaluated."""

from typing import NamedTuple

import numpy as np

from gdsjax._methods.trust_region.step import Quadratics

POINTS_PER_VARIABLE, FIT_POINTS = 6, 2  # that a model keeps
# Of those terms within the radius, beside a change of the Hessian.
CUBIC_SIZES, LINEAR_SIZE = (1e-3, 0.1), 1e2
LEAST_SPREAD, FIT_SPREAD = 0.2, 0.02  # of the radius, that the points must span in any direction
_RIDGE, _NEAREST = 1e-12, 1e-4


class Sample(NamedTuple):
    point: np.ndarray  # in the unit box, as it was rounded
    outputs: np.ndarray  # the objective, and then the constraints
    infeasibility: float
    residuals: np.ndarray  # of a fit, and otherwise empty

    @property
    def rank(self) -> tuple[float, float]:
        is_finite = np.isfinite(self.outputs).all()
        return (self.infeasibility, self.outputs[0]) if is_finite else (np.inf, np.inf)


class Model:
    """Quadratics whose Hessians change least (Powell 2004). For a fit, each residual has one.

    A far point need only be met within the size of its cubic terms, so no point is ever in the way.
    """

    def __init__(self, first: Sample) -> None:
        n, self.is_fit = len(first.point), first.residuals.size > 0
        self._most = min((n + 1) * (n + 2) // 2 + 2, POINTS_PER_VARIABLE * n)
        self._most = FIT_POINTS * n + 1 if self.is_fit else self._most
        self._points, self._values = first.point[None], _values(first)[None]
        self._hessians, self._cubic = np.zeros((len(first.outputs), n, n)), CUBIC_SIZES[0]

    def add(self, sample: Sample) -> None:
        values = _values(sample)
        if values.shape == self._values.shape[1:] and np.isfinite(values).all():
            self._points = np.concatenate([self._points, sample.point[None]])
            self._values = np.concatenate([self._values, values[None]])

    def judge(self, was_right: bool) -> None:
        """A model that is often wrong, as beside a kink, had better smooth its points."""
        if not self.is_fit:
            self._cubic = np.clip(self._cubic * (1 / 4 if was_right else 2), *CUBIC_SIZES)

    def at(self, centre: Sample, radius: float) -> Quadratics:
        squares, k = ((self._points - centre.point) ** 2).sum(1) / radius**2, len(centre.outputs)
        nearest = squares.argsort()[: self._most]
        self._points, self._values = self._points[nearest], self._values[nearest]
        steps, rises = (self._points - centre.point) / radius, self._values - _values(centre)
        squares, products = np.maximum(squares[nearest], _NEAREST)[:, None], steps @ steps.T
        kernel = products * (products / 4 + LINEAR_SIZE**2) / squares / squares.T
        kernel += np.diag(self._cubic**2 * squares[:, 0] + _RIDGE * kernel.diagonal())
        curves = (steps @ self._hessians * steps).sum(2).T * radius**2 / 2 / squares
        solved = np.linalg.solve(kernel, np.hstack([rises / squares, curves]))
        weights, carried = solved[:, :-k], solved[:, -k:]
        # An old Hessian is kept as far as the points bear it out, so a far wall is soon forgotten.
        kept = (curves * weights[:, :k]).sum(0) / (curves * carried).sum(0)
        kept = np.nan_to_num(kept).clip(0, 1)
        weights[:, :k] -= kept * carried
        weights = (weights / squares).T
        change = (steps.T * weights[:k, None]) @ steps / 2 / radius**2
        self._hessians = kept[:, None, None] * self._hessians + change
        gradients, jacobian = np.split(LINEAR_SIZE**2 / radius * weights @ steps, [k])
        if self.is_fit:  # as by Gauss and Newton
            gradients[0] = 2 * centre.residuals @ jacobian
            self._hessians[0] = 2 * jacobian.T @ jacobian
        return Quadratics(centre.outputs, gradients, self._hessians)

    def missing(self, centre: Sample, radius: float, free: np.ndarray) -> np.ndarray | None:
        """Return a direction of the `free` variables that the near points hardly span."""
        steps = (self._points - centre.point)[:, free] / radius
        squares = (steps * steps).sum(1, keepdims=True)
        # A slope needs no long step, but a curvature does.
        steps /= np.maximum(squares, np.sqrt(squares) + _RIDGE if self.is_fit else 1)
        spreads, axes = np.linalg.eigh(steps.T @ steps)
        if spreads.min(initial=1) >= (FIT_SPREAD if self.is_fit else LEAST_SPREAD) ** 2:
            return None
        return np.eye(len(free))[:, free] @ axes[:, 0]


def _values(sample: Sample) -> np.ndarray:
    return np.concatenate([sample.outputs, sample.residuals])
