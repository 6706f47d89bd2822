"""Constraints: each lane minimises an augmented Lagrangian with multipliers of its own.

When an execution converges, the multipliers are updated and it goes on from the same point,
until they settle. This is the method of Powell, Hestenes and Rockafellar, for two-sided limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import Evaluations, first_minimum
from gdsjax._methods.draws import Stream
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._types import Array

MAX_ROUNDS = 16
GROWTH = 10.0  # of a penalty whose constraint's residual did not fall by WANTED_FALL
WANTED_FALL = 0.1
MAX_WEIGHT = 1e14
FIRST_WEIGHT_DECADES = (0.5, 3.5)  # soft starts cross infeasible ground; stiff ones stay near
_WEIGHT_DRAW = 100


class Penalty(NamedTuple):
    """In units of the typical spread of the objective and of each constraint."""

    value_scale: Array
    scales: Array  # (m, 1)
    weights: Array  # (m, lanes)
    shifts: Array  # (m, lanes): multiplier / weight
    residuals: Array  # (m, lanes): how far the shifts moved in the last round
    rounds: Array

    @staticmethod
    def initial(m: int, lanes: int, dtype: DTypeLike, stream: Stream) -> "Penalty":
        low, high = FIRST_WEIGHT_DECADES
        weights = 10 ** (low + (high - low) * stream.uniform(_WEIGHT_DRAW, (1, lanes), dtype))
        zeros = jnp.zeros((m, lanes), dtype)
        ones = jnp.ones((m, 1), dtype)
        return Penalty(
            ones[0, 0], ones, zeros + weights, zeros, zeros + jnp.inf, jnp.zeros(lanes, jnp.int32)
        )


def _spread(values: Array) -> Array:
    """Return the median distance from the median, along the last axis; 1 if that says nothing."""
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    distances = jnp.abs(values - jnp.nanmedian(values, -1, keepdims=True))
    spread = jnp.nanmedian(jnp.where(distances > 0, distances, jnp.nan), -1, keepdims=True)
    return jnp.where(spread > 0, spread, 1)


def calibrated(penalty: Penalty, sample: Measured) -> Penalty:
    """Scale the objective and the constraints by a batch of random points."""
    spreads = _spread(jnp.concatenate([sample.values[None], sample.constraints]))
    return penalty._replace(value_scale=spreads[0, 0], scales=spreads[1:])


def _excess(penalty: Penalty, limits: Limits, constraints: Array) -> Array:
    """Return how far the shifted constraints, of shape `(m, rows, lanes)`, pass their limits."""
    scales = penalty.scales[..., None]
    shifted = constraints + penalty.shifts[:, None] * scales
    lower, upper = limits.lower[..., None], limits.upper[..., None]
    inside = (lower <= shifted) & (shifted <= upper)
    return jnp.where(inside, 0, shifted - jnp.clip(shifted, lower, upper)) / scales


def merit(penalty: Penalty, limits: Limits, values: Array, constraints: Array) -> Array:
    terms = _excess(penalty, limits, constraints) ** 2 - penalty.shifts[:, None] ** 2
    total = values + 0.5 * penalty.value_scale * (penalty.weights[:, None] * terms).sum(0)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def stiffness(penalty: Penalty) -> Array:
    """Return the force of each constraint for a scaled excess of 1."""
    return penalty.value_scale * penalty.weights / penalty.scales


def forces(penalty: Penalty, limits: Limits, constraints: Array) -> Array:
    """Return the derivative of the merit by each constraint's value."""
    return stiffness(penalty)[:, None] * _excess(penalty, limits, constraints)


def violation(penalty: Penalty, limits: Limits, values: Array, constraints: Array) -> Array:
    """Return the sum of the scaled excesses that pass their tolerance.

    A point with no value is worst.
    """
    lower, upper, tol = (limit[..., None] for limit in limits)
    excess = jnp.maximum(lower - constraints, constraints - upper)
    total = jnp.where(excess <= tol, 0, excess / penalty.scales[..., None]).sum(0)
    return jnp.where(jnp.isnan(total) | (values == jnp.inf), jnp.inf, total)


def conclude(
    penalty: Penalty,
    limits: Limits,
    outcome: Outcome,
    evaluations: Evaluations,
    stream: Stream,
) -> tuple[Penalty, Outcome, Array]:
    """Update the multipliers of lanes that have converged, and say which must go on.

    A converged poll is tiny, so its best row stands for the point that the lane has reached.
    """
    assert evaluations.constraints is not None
    own = outcome.ended & outcome.polled
    row = first_minimum(evaluations.merits)[1][None]
    value = jnp.take_along_axis(evaluations.standing.value, row, 0)[0]
    constraints = jnp.take_along_axis(evaluations.constraints, row[None], 1)
    shifts = _excess(penalty, limits, constraints)[:, 0]
    residuals = jnp.abs(shifts - penalty.shifts)
    unmet = residuals * penalty.scales > limits.tol
    converged = own & outcome.converged & (outcome.value < jnp.inf)
    again = converged & unmet.any(0) & (penalty.rounds < MAX_ROUNDS)

    slow = unmet & (residuals > WANTED_FALL * penalty.residuals) & (penalty.weights < MAX_WEIGHT)
    growth = jnp.where(slow, GROWTH, jnp.ones_like(shifts))
    ended = own & ~again
    fresh = Penalty.initial(len(shifts), len(again), shifts.dtype, stream)

    def pick(on_again: Array, on_end: Array, otherwise: Array) -> Array:
        going_on, over = (jnp.broadcast_to(mask, otherwise.shape) for mask in (again, ended))
        return jnp.where(going_on, on_again, jnp.where(over, on_end, otherwise))

    penalty = penalty._replace(
        weights=pick(penalty.weights * growth, fresh.weights, penalty.weights),
        shifts=pick(shifts / growth, fresh.shifts, penalty.shifts),
        residuals=pick(residuals, fresh.residuals, penalty.residuals),
        rounds=pick(penalty.rounds + 1, fresh.rounds, penalty.rounds),
    )
    feasible = converged & (limits.violation(constraints[:, 0])[1] == 0)
    value = jnp.where(outcome.polled, jnp.where(feasible, value, jnp.inf), outcome.value)
    return penalty, outcome._replace(ended=outcome.ended & ~again, value=value), again
