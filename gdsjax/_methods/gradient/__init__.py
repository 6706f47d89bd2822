"""The gradient method. docs/gradient.md describes it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import (
    Derivatives,
    Evaluations,
    Place,
    Restart,
    Situation,
    Spec,
    Traits,
    choose,
)
from gdsjax._methods.draws import Stream
from gdsjax._methods.gradient import curvature, descent, ending, walk
from gdsjax._methods.gradient.curvature import Curvature
from gdsjax._methods.gradient.descent import Descent
from gdsjax._methods.gradient.state import Walk

_VECTORS = 5  # in a lane, beside its memory


class Lanes(NamedTuple):
    descent: Descent
    curvature: Curvature
    walk: Walk
    slot: Array  # of the memory, the same for all lanes


@dataclass(frozen=True)
class Gradient:
    """L-BFGS on JAX's gradients, in restarts that hop between minima. It needs no tuning."""

    def spec(self, n: int, noisy: bool) -> Spec:
        pairs = curvature.memory(n)
        floats = (2 * pairs + _VECTORS) * n + pairs**2
        return Spec(rows=1, floats=floats, version=2, derivatives=Derivatives.GRADIENT)

    def init(self, start: Array, given: Array, traits: Traits, stream: Stream) -> Lanes:
        return Lanes(
            Descent.at(start), Curvature.empty(start), Walk.at(start, ~given), jnp.int32(0)
        )

    def ask(self, lanes: Lanes, traits: Traits, place: Place, stream: Stream) -> Array:
        return place(lanes.descent.trial)

    def tell(
        self, lanes: Lanes, traits: Traits, evaluations: Evaluations, record: Array, stream: Stream
    ) -> tuple[Lanes, Outcome]:
        assert evaluations.gradients is not None
        slope = evaluations.gradients(lanes.descent.trial)
        moved, known = descent.advanced(
            lanes.descent,
            lanes.curvature,
            evaluations.merits[0],
            slope,
            lanes.slot,
            traits.periodic,
        )
        ended, converged, independent = ending.verdict(moved, lanes.walk, record, traits.periodic)
        lanes = Lanes(moved, known, lanes.walk, (lanes.slot + 1) % len(known.steps))
        return lanes, Outcome(ended, moved.point, moved.value, converged, converged, independent)

    def restart(self, lanes: Lanes, traits: Traits, which: Restart, stream: Stream) -> Lanes:
        ended, archive, again, points = which
        if points is not None:
            begun = self.init(points, jnp.ones_like(ended), traits, stream)
            return choose(ended, begun._replace(slot=lanes.slot), lanes)
        start, walked = walk.hopped(lanes.descent, lanes.walk, archive, stream)
        begins = ended if again is None else ended | again
        known = lanes.curvature.forgetting(begins)
        return Lanes(
            choose(begins, Descent.at(choose(ended, start, lanes.descent.point)), lanes.descent),
            known._replace(diagonal=jnp.where(ended[None], 1, known.diagonal)),
            choose(ended, walked, lanes.walk),
            lanes.slot,
        )

    def situation(self, lanes: Lanes) -> Situation:
        return Situation(lanes.descent.point)
