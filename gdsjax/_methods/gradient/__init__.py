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
from gdsjax._methods.gradient.descent import Curvature, DenseCurvature, LBFGSDescent
from gdsjax._methods.gradient.walk import BasinWalk
from gdsjax._types import Array, PyTree

_VECTORS = 5  # in a lane, beside its memory
_MOST_DENSE = 64  # variables


class GradientState(NamedTuple):
    descent: LBFGSDescent
    curvature: Curvature | DenseCurvature
    walk: PyTree  # a `BasinWalk`, or None for descents that do not hop
    slot: Array  # of the memory, the same for all lanes


@dataclass(frozen=True)
class Gradient:
    """L-BFGS on JAX's gradients, in restarts that hop between minima. It needs no tuning."""

    def spec(self, n: int, noisy: bool) -> Spec:
        return _spec(n, descent.memory(n))

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> GradientState:
        return GradientState(
            LBFGSDescent.at(start),
            Curvature.empty(start, descent.memory(len(start))),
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
        value, slope = evaluations.merits[0], evaluations.gradients(lanes.descent.trial)
        moved, known = descent.advanced(
            lanes.descent, lanes.curvature, value, slope, lanes.slot, context.periodic
        )
        ended, converged, independent = walk.verdict(moved, lanes.walk, record, context.periodic)
        lanes = GradientState(moved, known, lanes.walk, (lanes.slot + 1) % len(known[0]))
        return lanes, Outcome(ended, moved.point, moved.value, converged, converged, independent)

    def restart(
        self, lanes: GradientState, context: Context, which: Restart, stream: Stream
    ) -> GradientState:
        if (start := which.points) is not None:
            walked = lanes.walk and BasinWalk.at(start, jnp.zeros_like(which.lanes))
        else:
            start, walked = walk.hopped(lanes.descent, lanes.walk, which.archive, stream)
        # Others begin `again` where they are.
        begins = which.lanes if which.again is None else which.lanes | which.again
        known, start = (
            lanes.curvature.forgetting(begins),
            choose(which.lanes, start, lanes.descent.point),
        )
        return lanes._replace(
            descent=choose(begins, LBFGSDescent.at(start), lanes.descent),
            curvature=known._replace(diagonal=jnp.where(which.lanes[None], 1, known.diagonal)),
            walk=choose(which.lanes, walked, lanes.walk),
        )

    def situation(self, lanes: GradientState) -> Situation:
        return Situation(lanes.descent.point)


@dataclass(frozen=True)
class BFGS(Gradient):
    """Its descents alone, from the points that they are given."""

    def spec(self, n: int, noisy: bool) -> Spec:
        spec = _spec(n, descent.LEAST_MEMORY)
        return spec._replace(floats=(n + _VECTORS) * n) if n <= _MOST_DENSE else spec

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> GradientState:
        is_dense = len(start) <= _MOST_DENSE
        known = (
            DenseCurvature.empty(start)
            if is_dense
            else Curvature.empty(start, descent.LEAST_MEMORY)
        )
        return GradientState(LBFGSDescent.at(start), known, None, jnp.int32(0))


def _spec(n: int, pairs: int) -> Spec:
    floats = (2 * pairs + _VECTORS) * n + pairs**2
    return Spec(rows=1, floats=floats, version=2, derivatives=Derivatives.GRADIENT)
