"""The gradient method. docs/gradient.md describes it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import (
    Context,
    Derivatives,
    Evaluations,
    Place,
    Restart,
    Situation,
    Spec,
    choose,
)
from gdsjax._methods.draws import Stream
from gdsjax._methods.gradient import descent, walk
from gdsjax._methods.gradient.descent import Curvature, LBFGSDescent
from gdsjax._methods.gradient.walk import BasinWalk
from gdsjax._types import Array

_VECTORS = 5  # in a lane, beside its memory


class GradientState(NamedTuple):
    descent: LBFGSDescent
    curvature: Curvature
    walk: BasinWalk
    slot: Array  # of the memory, the same for all lanes


@dataclass(frozen=True)
class Gradient:
    """L-BFGS on JAX's gradients, in restarts that hop between minima. It needs no tuning."""

    def spec(self, n: int, noisy: bool) -> Spec:
        pairs = descent.memory(n)
        floats = (2 * pairs + _VECTORS) * n + pairs**2
        return Spec(rows=1, floats=floats, version=2, derivatives=Derivatives.GRADIENT)

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> GradientState:
        return GradientState(
            LBFGSDescent.at(start),
            Curvature.empty(start),
            BasinWalk.at(start, ~from_user),
            jnp.int32(0),
        )

    def ask(self, lanes: GradientState, context: Context, place: Place, stream: Stream) -> Array:
        return place(lanes.descent.trial)

    def tell(
        self,
        lanes: GradientState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[GradientState, Outcome]:
        assert evaluations.gradients is not None
        slope = evaluations.gradients(lanes.descent.trial)
        moved, known = descent.advanced(
            lanes.descent,
            lanes.curvature,
            evaluations.merits[0],
            slope,
            lanes.slot,
            context.periodic,
        )
        ended, converged, independent = walk.verdict(moved, lanes.walk, record, context.periodic)
        lanes = GradientState(moved, known, lanes.walk, (lanes.slot + 1) % len(known.steps))
        return lanes, Outcome(ended, moved.point, moved.value, converged, converged, independent)

    def restart(
        self, lanes: GradientState, context: Context, which: Restart, stream: Stream
    ) -> GradientState:
        ended, archive, again, points = which
        if points is not None:
            begun = self.init(points, jnp.ones_like(ended), context, stream)
            return choose(ended, begun._replace(slot=lanes.slot), lanes)
        start, walked = walk.hopped(lanes.descent, lanes.walk, archive, stream)
        begins = ended if again is None else ended | again
        known = lanes.curvature.forgetting(begins)
        return GradientState(
            choose(
                begins, LBFGSDescent.at(choose(ended, start, lanes.descent.point)), lanes.descent
            ),
            known._replace(diagonal=jnp.where(ended[None], 1, known.diagonal)),
            choose(ended, walked, lanes.walk),
            lanes.slot,
        )

    def situation(self, lanes: GradientState) -> Situation:
        return Situation(lanes.descent.point)
