"""Sequential quadratic programming (SQP) on a poll's values. docs/constraints.md describes it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gdsjax._arrays import length
from gdsjax._methods.archive import SAME_PLACE, Outcome
from gdsjax._methods.base import (
    HALF_WIDTH,
    Context,
    Evaluations,
    Place,
    Progress,
    Report,
    Restart,
    Situation,
    Spec,
    choose,
    in_columns,
)
from gdsjax._methods.draws import Stream
from gdsjax._methods.periodic import wrapped
from gdsjax._methods.sqp import descent
from gdsjax._methods.sqp.descent import SQPDescent, SQPLimits
from gdsjax._types import Array

TURN_LENGTH, TURN_LENGTH_PER_VARIABLE = 30, 2
# While its descents converge, a loss leaves SQP about half of the run. On kinks they do not.
MOST_BACKOFF, MOST_SMOOTH_BACKOFF = 7.0, 1.0
KICKS = 0.5  # the share of the descents that begin near the best point, once the first have ended
MOST_REDRAWN, SHAKE_DECADES = 6, (-1.7, -0.7)
# The share of a tolerance that descents use. If they did not, a stray point that did would be the
# best feasible one, though far less precise.
USED_TOL = 0.998
_SAME_VALUE = 1e-5
_ROUNDINGS = 8
_MOST_DOUBT = 5e-3  # of the objective's gradient, in the balance that gives the multipliers
_CHOICE_DRAW, _POINT_DRAW = 300, 301

MOST_VARIABLES, MOST_JACOBIAN = 200, 2**17


class ConvergedPoint(NamedTuple):
    """The best point at which a descent has converged."""

    point: Array
    value: Array
    multipliers: Array


class SQPState(NamedTuple):
    lanes: SQPDescent  # along the first axis, as the routines for matrices want them
    independent: Array
    polished: Array  # the record's value when a descent last began there
    best: ConvergedPoint


def _first_descents(start: Array, from_user: Array, context: Context) -> SQPState:
    assert context.limits is not None
    m, zero = len(context.limits[0]), jnp.zeros((), start.dtype)
    return SQPState(
        lanes=jax.vmap(SQPDescent.at, (1, None))(start, m),
        independent=~from_user,
        polished=zero + jnp.inf,
        best=ConvergedPoint(start[:, 0], zero + jnp.inf, jnp.zeros(m, start.dtype)),
    )


def _usual(points: Array, context: Context) -> Array:
    """Bring random points to ordinary sizes. No descent comes back from far along an open side."""
    if context.usual is None:
        return points
    low, high = context.usual
    return low + (high - low) * (points + HALF_WIDTH)


def _beginning_at(descents: SQPState, where: Array, points: Array) -> SQPState:
    """Begin the lanes `where` at these columns, which do not count as random starts."""
    begun = jax.vmap(SQPDescent.at, (1, None))(points, descents.lanes.weights.shape[1])
    lanes = jax.vmap(choose)(where, begun, descents.lanes)
    return descents._replace(lanes=lanes, independent=descents.independent & ~where)


def _points(descents: SQPState, context: Context) -> Array:
    def of_lane(lane: SQPDescent) -> Array:
        return descent.stencil_points(lane.base, lane.step, lane.centre(context), lane.spacing)

    unit = in_columns(jax.vmap(of_lane, out_axes=2)(descents.lanes))
    return wrapped(unit, context.periodic)


def _updated(
    descents: SQPState, context: Context, evaluations: Evaluations
) -> tuple[SQPState, Outcome]:
    assert context.limits is not None
    assert evaluations.constraints is not None
    lower, upper, tol = (limit[:, 0] for limit in context.limits)
    limits = SQPLimits(lower - USED_TOL * tol, upper + USED_TOL * tol, (1 - USED_TOL) * tol)
    table = jnp.concatenate([evaluations.standing.value[None], evaluations.constraints])
    with jax.default_matmul_precision("highest"):
        lanes = jax.vmap(descent.advanced, (0, 2, None, None))(
            descents.lanes, table, limits, context
        )
    ended, converged = jax.vmap(lambda lane: lane.over)(lanes), lanes.converged
    feasible = jax.vmap(limits.hold)(lanes.here.values[:, 1:])
    values = jnp.where(feasible & ended, lanes.here.values[:, 0], jnp.inf)
    independent, polled = descents.independent & converged, jnp.zeros_like(ended)
    outcome = Outcome(ended, lanes.base.T, values, converged, converged, independent, polled)

    leader = jnp.where(converged, values, jnp.inf).argmin()
    found = ConvergedPoint(
        lanes.base[leader],
        values[leader],
        _trusted(jax.tree.map(lambda a: a[leader], lanes), limits),
    )
    best = choose(converged[leader] & (found.value < descents.best.value), found, descents.best)
    return descents._replace(lanes=lanes, best=best), outcome


def _trusted(lane: SQPDescent, limits: SQPLimits) -> Array:
    """Return a descent's multipliers, or NaN if its differences are too coarse to bear them out."""
    inside = jnp.abs(lane.base) < HALF_WIDTH - _ROUNDINGS * jnp.finfo(lane.base.dtype).eps
    gradients, curvatures = (jnp.where(inside[None], rows, 0) for rows in lane.here[1:])
    weights = jnp.append(1, lane.multipliers)
    left = length((weights[:, None] * gradients).sum(0))
    bend = length(jnp.abs(weights[:, None] * curvatures).sum(0))
    slope = length(gradients[0])
    # The error of a central difference is of second order in the change of slope across it.
    balanced = left / slope + (bend * lane.spacing / slope) ** 2 <= _MOST_DOUBT
    values = lane.here.values[1:]
    room = jnp.minimum(values - limits.lower, limits.upper - values)
    is_clear = (room > lane.spacing * length(gradients[1:], 1)).all()
    unconstrained = is_clear & ~lane.multipliers.any() & (left <= SAME_PLACE * bend)
    return jnp.where(balanced | unconstrained, lane.multipliers, jnp.nan)


def _restarted(
    descents: SQPState, ended: Array, context: Context, progress: Progress, stream: Stream
) -> SQPState:
    """Begin at the record if the method has improved on it; or else near it, or at random."""
    home, value, n, count = (
        progress.best[:, None],
        progress.best_value,
        len(progress.best),
        len(ended),
    )
    kind, first, run, shake = stream.uniform(_CHOICE_DRAW, (4, count), home.dtype)
    noise = stream.uniform(_POINT_DRAW, (n, count), home.dtype) - HALF_WIDTH

    # Half of the kicks draw a few neighbouring variables anew, and half shake them all.
    place = (jnp.arange(n, dtype=home.dtype)[:, None] - jnp.floor(first * n)[None]) % n
    redrawn = jnp.where(place < jnp.ceil(run * min(MOST_REDRAWN, n / 2))[None], noise, home)
    low, high = SHAKE_DECADES
    shaken = home + 2 * noise * 10 ** (low + (high - low) * shake)[None]
    kicked = jnp.where((kind < KICKS / 2)[None], redrawn, jnp.clip(shaken, -HALF_WIDTH, HALF_WIDTH))

    known = jnp.minimum(descents.polished, descents.best.value)
    polishing = ended & (jnp.arange(count) == ended.argmax())
    polishing &= value + _SAME_VALUE * jnp.abs(value) < known
    fresh = ~polishing & ((kind > KICKS) | (value == jnp.inf))
    start = jnp.where(fresh[None], _usual(noise, context), jnp.where(polishing[None], home, kicked))
    begun = _beginning_at(descents, ended, start)
    spacing = jnp.where(ended, descents.lanes.next_spacing, descents.lanes.spacing)
    return begun._replace(
        lanes=begun.lanes._replace(spacing=spacing),
        independent=begun.independent | (ended & fresh),
        polished=jnp.where(polishing.any(), value, descents.polished),
    )


@dataclass(frozen=True)
class Sequential:
    """The descents alone, from the points that they are given."""

    def spec(self, n: int, noisy: bool) -> Spec:
        return Spec(2 * n + len(descent.LINE), n * n, version=1, precision=_SAME_VALUE)

    def init(self, start: Array, from_user: Array, context: Context, stream: Stream) -> SQPState:
        return _first_descents(start, from_user, context)

    def ask(self, lanes: SQPState, context: Context, place: Place, stream: Stream) -> Array:
        return place(_points(lanes, context))

    def tell(
        self,
        lanes: SQPState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[SQPState, Outcome]:
        return _updated(lanes, context, evaluations)

    def restart(
        self, lanes: SQPState, context: Context, which: Restart, stream: Stream
    ) -> SQPState:
        assert which.points is not None
        return _beginning_at(lanes, which.lanes, which.points)

    def situation(self, lanes: SQPState) -> Situation:
        return Situation(lanes.lanes.base.swapaxes(-1, -2))


@dataclass(frozen=True)
class Descending:
    """The descents as a helper, for a method whose poll has 2n + 4 points."""

    name: str = "descents"
    goes_first: bool = True
    least_gain: float = _SAME_VALUE

    def init(self, start: Array, from_user: Array, context: Context) -> SQPState:
        return _first_descents(choose(from_user, start, _usual(start, context)), from_user, context)

    def is_ready(self, progress: Progress) -> bool:
        return True

    def ask(self, state: SQPState, context: Context, progress: Progress, stream: Stream) -> Array:
        return _points(state, context)

    def tell(
        self,
        state: SQPState,
        context: Context,
        progress: Progress,
        evaluations: Evaluations,
        stream: Stream,
    ) -> Report:
        moved, outcome = _updated(state, context, evaluations)
        moved = _restarted(moved, outcome.ended, context, progress, stream)
        is_over = progress.step + 1 >= TURN_LENGTH + TURN_LENGTH_PER_VARIABLE * len(progress.best)
        most = jnp.where(outcome.converged.any(), MOST_SMOOTH_BACKOFF, MOST_BACKOFF)
        return Report(moved, outcome, is_over, most)
