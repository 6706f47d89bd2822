"""The method of fits whose Jacobian can be trusted. docs/marquardt.md describes it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdsjax._arrays import namespace
from gdsjax._methods.archive import Outcome, column
from gdsjax._methods.base import (
    Derivatives,
    Evaluations,
    Place,
    Restart,
    Situation,
    Spec,
    Traits,
    choose,
    first_minimum,
)
from gdsjax._methods.draws import Stream
from gdsjax._methods.marquardt import descent, walk
from gdsjax._methods.marquardt.descent import Descent
from gdsjax._methods.marquardt.structure import Structure
from gdsjax._methods.marquardt.walk import Walk

MOST_VARIABLES = 128  # a tick takes n³ operations in each lane
# The residuals' autocorrelation, in standard errors. Noise passes these in 1 fit of 23 and of 90.
LIKE_NOISE, PATTERN = 2.5, 3.0
# Some fit must have shown this, which takes about 25 residuals, or noise is no evidence.
PLAIN_PATTERN = 6.5
NOISE_PATIENCE, PATTERN_PATIENCE = 0.15, 10.0
TIE_PATIENCE = 0.1  # a fit's equal minima are mostly its terms, renamed
_VECTORS = 5  # in a lane, beside its Hessian


class Lanes(NamedTuple):
    descent: Descent
    walk: Walk
    structure: Structure
    least: Array  # the best value of any lane
    pattern: Array  # and `Squares.pattern` there
    most_pattern: Array  # at any point
    first: Array  # the best value of the first tick that had one


@dataclass(frozen=True)
class Marquardt:
    """Levenberg-Marquardt descents, in restarts that draw one term of the model anew."""

    def spec(self, n: int, noisy: bool) -> Spec:
        floats = n * (n + _VECTORS)
        return Spec(1, floats, 1, Derivatives.JACOBIAN, tie_patience=TIE_PATIENCE)

    def init(self, start: Array, given: Array, traits: Traits, stream: Stream) -> Lanes:
        zero, structure = jnp.zeros((), start.dtype), Structure.unknown(start[:, 0])
        return Lanes(
            Descent.at(start), Walk.at(start, ~given), structure, zero + jnp.inf, zero, zero, zero
        )

    def ask(self, lanes: Lanes, traits: Traits, place: Place, stream: Stream) -> Array:
        return place(_points(lanes))

    def tell(
        self, lanes: Lanes, traits: Traits, evaluations: Evaluations, record: Array, stream: Stream
    ) -> tuple[Lanes, Outcome]:
        assert evaluations.squares is not None
        points, values = _points(lanes), evaluations.merits[0]
        here = evaluations.squares(points)
        structure = lanes.structure.told(points, values, here.marks)
        # The lanes wait at their starts until the structure is known.
        waiting = structure.probing | lanes.structure.probing
        moved = descent.advanced(lanes.descent, values, here, structure.linear, traits)
        moved = choose(waiting, lanes.descent, moved)
        outcome = walk.verdict(moved, lanes.walk, record)
        least, lane = first_minimum(values)
        best = choose(least < lanes.least, (least, column(here.pattern, lane)), lanes[3:5])
        seen = jnp.maximum(lanes.most_pattern, jnp.nan_to_num(here.pattern).max())
        first = jnp.where(lanes.least == jnp.inf, least, lanes.first)
        ended = outcome.ended & ~waiting
        if not traits.branchless:  # the archive takes one minimum in a tick, so the others wait
            minima = ended & outcome.settled
            ended &= ~minima | (jnp.arange(len(ended)) == minima.argmax())
        polled = jnp.broadcast_to(~waiting, ended.shape)
        return Lanes(moved, lanes.walk, structure, *best, seen, first), outcome._replace(
            ended=ended, polled=polled
        )

    def restart(self, lanes: Lanes, traits: Traits, which: Restart, stream: Stream) -> Lanes:
        if (start := which.points) is not None:
            walked = Walk.at(start, jnp.zeros_like(which.lanes))
        else:
            start, walked = walk.hopped(
                lanes.descent, lanes.walk, lanes.structure, which.archive, stream
            )
        begun, walked = choose(
            which.lanes, (Descent.at(start), walked), (lanes.descent, lanes.walk)
        )
        if which.again is not None:
            begun = choose(which.again, Descent.at(lanes.descent.point), begun)
        return lanes._replace(descent=begun, walk=walked)

    def situation(self, lanes: Lanes) -> Situation:
        # Residuals that follow each other hold a signal, which a better fit might explain.
        # If they look like noise, little is left for it.
        xp, pattern = namespace(lanes), lanes.pattern
        is_noise = (pattern < LIKE_NOISE) & (lanes.most_pattern > PLAIN_PATTERN)
        # Nor is any left beside a perfect fit. But equations may have more roots.
        eps = float(jnp.finfo(pattern.dtype).eps)
        is_noise |= (lanes.least <= eps**2 * lanes.first) & (pattern != jnp.inf)
        is_noise &= lanes.descent.value.min(-1) > lanes.least  # the best descent has ended
        patience = xp.where(pattern > PATTERN, PATTERN_PATIENCE, xp.ones_like(pattern))
        return Situation(lanes.descent.point, patience=xp.where(is_noise, NOISE_PATIENCE, patience))


def _points(lanes: Lanes) -> Array:
    trial = lanes.descent.trial
    return jnp.where(lanes.structure.probing, lanes.structure.probes(trial.shape[1]), trial)
