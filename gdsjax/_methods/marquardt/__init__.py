"""The method of fits whose Jacobian can be trusted. docs/marquardt.md describes it."""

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
from gdsjax._methods.marquardt import descent, walk
from gdsjax._methods.marquardt.descent import MarquardtDescent
from gdsjax._methods.marquardt.walk import Structure, TermWalk
from gdsjax._types import Array

MOST_VARIABLES = 128  # an iteration takes n³ operations in each lane
_VECTORS = 5  # in a lane, beside its Hessian


class MarquardtState(NamedTuple):
    descent: MarquardtDescent
    walk: TermWalk
    structure: Structure


@dataclass(frozen=True)
class Marquardt:
    """Levenberg-Marquardt descents, in restarts that draw one term of the model anew.

    Attributes:
        hope: A descent ends once it promises less than this share of its gap to the value to beat.
    """

    hope: float = 0.1

    def spec(self, n: int, noisy: bool) -> Spec:
        return Spec(1, n * (n + _VECTORS), 1, Derivatives.JACOBIAN, precision=walk.SAME)

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> MarquardtState:
        structure = Structure.unknown(start[:, 0])
        return MarquardtState(MarquardtDescent.at(start), TermWalk.at(start, ~from_user), structure)

    def ask(self, lanes: MarquardtState, context: Context, place: Place, stream: Stream) -> Array:
        return place(_points(lanes))

    def tell(
        self,
        lanes: MarquardtState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[MarquardtState, Outcome]:
        assert evaluations.squares is not None
        points, values = _points(lanes), evaluations.merits[0]
        here = evaluations.squares(points)
        structure = lanes.structure.told(points, values, here.marks)
        # The lanes wait at their starts until the structure is known.
        waiting = structure.probing | lanes.structure.probing
        moved = descent.advanced(lanes.descent, values, here, structure.linear, context)
        moved = choose(waiting, lanes.descent, moved)
        outcome = walk.verdict(moved, lanes.walk, record, self.hope)
        polled = jnp.broadcast_to(~waiting, values.shape)
        outcome = outcome._replace(ended=outcome.ended & polled, polled=polled)
        return MarquardtState(moved, lanes.walk, structure), outcome

    def restart(
        self, lanes: MarquardtState, context: Context, which: Restart, stream: Stream
    ) -> MarquardtState:
        if (start := which.points) is not None:
            walked = TermWalk.at(start, jnp.zeros_like(which.lanes))
        else:
            start, walked = walk.hopped(
                lanes.descent, lanes.walk, lanes.structure, which.archive, stream
            )
        begun, walked = choose(
            which.lanes, (MarquardtDescent.at(start), walked), (lanes.descent, lanes.walk)
        )
        if which.again is not None:
            begun = choose(which.again, MarquardtDescent.at(lanes.descent.point), begun)
        return lanes._replace(descent=begun, walk=walked)

    def situation(self, lanes: MarquardtState) -> Situation:
        return Situation(lanes.descent.point, is_blind=(lanes.structure.marks == 0).any())


def _points(lanes: MarquardtState) -> Array:
    trial = lanes.descent.trial
    return jnp.where(lanes.structure.probing, lanes.structure.probes(trial.shape[1]), trial)
