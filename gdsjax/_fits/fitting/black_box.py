"""Residuals that come from a black box, whose shape is known only once it has been called."""

import dataclasses
import functools
import time
from typing import cast

import jax
import numpy as np

from gdsjax._arrays import holds_tracers, is_traced
from gdsjax._fits.fitting.residuals import sum_of_squares, weighted_flat
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._front.call import Call
from gdsjax._problem.black_boxes.function import Note, host, names_of
from gdsjax._problem.black_boxes.group import Cutoff
from gdsjax._problem.black_boxes.ledger import Ledger
from gdsjax._problem.derivatives.differences import BoundedPoint, differences
from gdsjax._problem.derivatives.linearisation import Linearisation
from gdsjax._problem.functions.evaluate import assemble
from gdsjax._problem.functions.wrappers import BlackBox
from gdsjax._problem.variables.space import sample_points
from gdsjax._types import Array, PyTree

_TRIED_POINTS = 100  # to find the shape of residuals that may fail
_GRACE = 0.2  # of max_time, by which the errors may outlast it
_WIDE = np.dtype(np.float64)


class NoTimeError(Exception):
    """The errors of a fit would take too long."""


def weighted(call: Call, residuals: BlackBox, weighting: Weighting) -> tuple[Call, Weighting]:
    """Put the weights into the call's objective, and return them too."""
    problem, functions = call.problem, call.problem.functions
    if (ledger := functions.ledger) is None or is_traced(weighting) or holds_tracers(call.args):
        raise _transformed()
    if weighting.is_plain:
        return call, weighting
    weighting = weighting.matched(_shapes(call) if weighting.is_per_residual else None, _WIDE)
    ledger.weighted = functools.partial(weighted_flat, weighting=weighting, xp=np)
    for name in ledger.paid.keys() & ledger.notes.keys():  # the calls that found the shape
        value = np.sum(ledger.weighted(ledger.notes[name].flat) ** 2, dtype=_WIDE)
        ledger.paid[name] = value.tobytes() + ledger.paid[name][_WIDE.itemsize :]
    squares, layout = sum_of_squares(residuals, weighting), problem.layout
    objective = host("residuals", squares, layout, problem.space.constants, call.args, scalar=True)
    stages = assemble(objective, functions.constraints, functions.guards).stages
    functions = dataclasses.replace(functions, objective=objective, stages=stages)
    return call._replace(problem=problem._replace(functions=functions)), weighting


def _notes(call: Call, points: Array, deadline: float = np.inf, raw: bool = False) -> list[PyTree]:
    """Return the note at each point, or None. With `raw` it has what the function returned."""
    functions, names = call.problem.functions, names_of(points.T)
    ledger: PyTree = functions.ledger

    def is_lacking(name: bytes) -> bool:
        note = ledger.notes.get(name)
        return ledger.has(name) and (note is None or (raw and note.returned is None))

    cutoff = Cutoff(deadline, todo=[at for at, name in enumerate(names) if is_lacking(name)])
    functions.measure(points, None, points.shape[1], cutoff)
    if cutoff.done is not None:
        raise cutoff.error or NoTimeError
    return [*map(ledger.notes.get, names)]


def _returned(note: Note) -> PyTree:
    return note.returned if note.row is None else jax.tree.map(lambda a: a[note.row], note.returned)


def _shapes(call: Call) -> PyTree:
    """Find the shapes of the residuals, at the first point where they do not fail.

    They may do so by returning a single NaN.
    """
    for point in sample_points(call.problem.space, _TRIED_POINTS).T:
        (note,) = _notes(call, point[:, None], raw=True)
        if note is not None and (note.flat.size > 1 or np.isfinite(note.flat).all()):
            return jax.tree.map(np.asarray, _returned(note))
    raise ValueError(
        f"residuals had no value at {_TRIED_POINTS} points, so sigma and where cannot be matched "
        "to its shape. Pass a point where it has one as x0."
    ) from next(iter(call.problem.functions.caught), None)


class BlackBoxResiduals:
    """A black box's residuals after the search, with `most_calls` for the whole run."""

    def __init__(self, call: Call, weighting: Weighting, most_calls: float) -> None:
        self._call, self._weighting = call, weighting.without_loss()
        self._ledger = cast(Ledger, call.problem.functions.ledger)
        self._ledger.most = most_calls
        self._note: PyTree = None  # at the fit
        seconds = call.options.max_time or np.inf
        self._deadline = max(call.options.started + seconds, time.monotonic()) + _GRACE * seconds

    def _at(self, site: BoundedPoint) -> Note:
        self._note = self._note or _notes(self._call, site.x[:, None], raw=True)[0]
        if self._note is None:  # it raised what is caught, or keep_feasible forbids the point
            raise next(iter(self._call.problem.functions.caught), NoTimeError)
        return self._note

    def returned(self, site: BoundedPoint) -> PyTree:
        return _returned(self._at(site))

    def at_the_fit(self, site: BoundedPoint) -> tuple[PyTree, Linearisation]:
        """Return them as the function does; and masked and weighted, with their Jacobian."""
        flat, left = self._at(site).flat, self._ledger.most - self._ledger.calls
        eps = max(float(np.finfo(array.dtype).eps) for array in (flat, site.x))
        values = self._weighting.applied(flat.astype(_WIDE), np)

        def measured(points: Array) -> Array:
            """Where `keep_feasible` forbids one side of a difference, the other side serves."""
            found, steps = self._measured(points), points - site.x[:, None]
            if any(self._call.problem.functions.guards):
                opposite = np.sign(steps).T @ np.sign(steps) < 0
                for at, other in np.argwhere(opposite & np.isnan(found).all(0)[:, None]):
                    found[:, at] = 2 * values - found[:, other]
            return found

        found = differences(measured, site, values, site.movable, eps, left)
        return self.returned(site), Linearisation(values, found)

    def _measured(self, points: Array) -> Array:
        blank = np.full(len(self._note.flat), np.nan)
        notes = _notes(self._call, points, self._deadline)
        rows = [n.flat if n and n.flat.shape == blank.shape else blank for n in notes]
        return self._weighting.applied(np.array(rows, _WIDE), np).T

    def elsewhere(self, points: np.ndarray) -> np.ndarray:
        """Return them, masked and weighted, at as many of the points as the budget allows."""
        count = int(np.clip(self._ledger.most - self._ledger.calls, 0, points.shape[1]))
        found = np.full((len(self._note.flat), count), np.nan)
        for at, point in enumerate(points.T[:count]):
            if time.monotonic() < self._deadline:
                found[:, at] = self._measured(point[:, None])[:, 0]
        return found


def _transformed() -> TypeError:
    return TypeError(
        "residuals is a blackbox, so its size cannot be found in batch, jit or vmap. Write it "
        "with jax.numpy, or call least_squares in a Python loop."
    )
