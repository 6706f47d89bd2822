"""Residuals that come from a black box, whose shape is known only once it has been called."""

import dataclasses
import time

import jax
import numpy as np

from gdsjax._arrays import holds_tracers, is_traced
from gdsjax._fits.fitting.residuals import as_vector, flattened, sum_of_squares
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._front.call import Call
from gdsjax._problem.black_boxes.function import BlackBoxFunction, CaughtError, host, on_host
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.derivatives.differences import BoundedPoint, differences
from gdsjax._problem.derivatives.linearisation import Linearisation
from gdsjax._problem.functions.evaluate import assemble
from gdsjax._problem.functions.wrappers import BlackBox
from gdsjax._problem.precision import as_user, users_x64
from gdsjax._problem.variables.space import sample_points
from gdsjax._types import Array, PyTree

_TRIED_POINTS = 100  # to find the shape of residuals that may fail
_GRACE = 0.2  # of max_time, by which the errors may outlast it
_WIDE = np.dtype(np.float64)


def weighted(call: Call, residuals: BlackBox, weighting: Weighting) -> tuple[Call, Weighting, int]:
    """Put the weights into the call's objective.

    Also return them, and the evaluations that this took.
    """
    problem, functions = call.problem, call.problem.functions
    if is_traced((problem.space, weighting, call.options.traceable)) or holds_tracers(call.args):
        raise _transformed()
    if weighting.is_plain:
        return call, weighting, 0
    shapes, tried = _shapes(call, residuals) if weighting.is_per_residual else (None, 0)
    weighting = weighting.matched(shapes, _WIDE)
    objective = _hosted(call, sum_of_squares(residuals, weighting), scalar=True)
    functions = assemble(objective, functions.constraints, functions.guards)
    return call._replace(problem=problem._replace(functions=functions)), weighting, tried


class NoTimeError(Exception):
    """The errors of a fit would take too long."""


class BlackBoxResiduals:
    """A black box's residuals after the search, which may be called `most_calls` more times."""

    def __init__(
        self, call: Call, residuals: BlackBox, weighting: Weighting, most_calls: float
    ) -> None:
        self._call, self._residuals, self._weighting = call, residuals, weighting.without_loss()
        self._most_calls, self.calls, self._at_the_fit = most_calls, 0, None
        seconds = call.options.max_time or np.inf
        self._deadline = max(call.options.started + seconds, time.monotonic()) + _GRACE * seconds

    def returned(self, site: BoundedPoint) -> PyTree:
        if is_traced(site):
            raise _transformed()
        if not self.calls:
            try:
                self._at_the_fit = _returned(_hosted(self._call, self._residuals), site.x)
            except CaughtError as caught:
                raise caught.error from None
            self.calls += 1
        return self._at_the_fit

    def at_the_fit(self, site: BoundedPoint) -> tuple[PyTree, Linearisation]:
        """Return them as the function does; and masked and weighted, with their Jacobian."""
        flat = flattened(self.returned(site), np)
        eps = max(float(np.finfo(array.dtype).eps) for array in (flat, site.x))
        vector = _hosted(self._call, as_vector(self._residuals, self._weighting))
        self._vector = dataclasses.replace(vector, outputs=len(flat))
        values = self._weighting.applied(flat.astype(_WIDE), np)
        found = differences(self._measured, site, values, site.movable, eps, self._most_calls - 1)
        return self._at_the_fit, Linearisation(values, found)

    def _measured(self, points: Array) -> Array:
        cutoff, functions = Cutoff(self._deadline), assemble(None, [self._vector], [None])
        found = functions.measure(points, None, points.shape[1], cutoff).constraints
        self.calls += points.shape[1] if cutoff.done is None else int(cutoff.done.sum())
        if cutoff.done is not None:
            raise KeyboardInterrupt if cutoff.interrupted else NoTimeError
        return found

    def elsewhere(self, points: np.ndarray) -> np.ndarray:
        """Return them, masked and weighted, at as many of the points as the budget allows."""
        count = int(max(min(points.shape[1], self._most_calls - self.calls), 0))
        found = np.full((self._vector.outputs, count), np.nan)
        for at, point in enumerate(points.T[:count]):
            if time.monotonic() < self._deadline and _is_allowed(self._call, point):
                found[:, at] = self._measured(point[:, None])[:, 0]
        return found


def _shapes(call: Call, residuals: BlackBox) -> tuple[PyTree, int]:
    """Find the shapes of a black box's residuals.

    At the first point where it does not fail, which it may do by returning a single NaN.
    """
    function, error = _hosted(call, residuals), None
    for tried, point in enumerate(sample_points(call.problem.space, _TRIED_POINTS).T, 1):
        if not _is_allowed(call, point):
            continue
        try:
            returned = _returned(function, point)
        except CaughtError as caught:
            error = caught.error
            continue
        if (flat := flattened(returned, np)).size > 1 or np.isfinite(flat).all():
            return jax.tree.map(np.asarray, returned), tried
    raise ValueError(
        f"residuals had no value at {_TRIED_POINTS} points, so sigma and where cannot be matched "
        "to its shape. Pass a point where it has one as x0."
    ) from error


def _is_allowed(call: Call, point: np.ndarray) -> bool:
    """Return whether the function may be called at a point.

    A constraint may keep the function from being called where it does not hold.
    """
    functions = call.problem.functions
    return all(
        guard.holds(assemble(None, [f], [None]).measure(point[:, None], None, 1).constraints).all()
        for f, guard in zip(functions.constraints, functions.guards, strict=True)
        if guard is not None
    )


def _hosted(call: Call, fun: BlackBox, scalar: bool = False) -> BlackBoxFunction:
    layout, constants = call.problem.layout, call.problem.space.constants
    return host("residuals", fun, layout, constants, call.args, scalar=scalar)


def _returned(function: BlackBoxFunction, point: Array) -> PyTree:
    with as_user(users_x64()), np.errstate(all="ignore"):
        return function.caller.raw(point.copy(), None, on_host(function.operands))


def _transformed() -> TypeError:
    return TypeError(
        "residuals is a blackbox, so its size cannot be found in batch, jit or vmap. Write it "
        "with jax.numpy, or call least_squares in a Python loop."
    )
