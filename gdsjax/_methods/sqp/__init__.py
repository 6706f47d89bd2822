"""Sequential quadratic programming (SQP) on a poll's values. docs/constraints.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gdsjax._arrays import Tree, namespace, switch
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import SQP, Evaluations, Method, Place, Restart, Situation, Spec, Traits
from gdsjax._methods.draws import Stream
from gdsjax._methods.sqp import descents
from gdsjax._methods.sqp.descents import ALLOWANCE, Descents

MOST_VARIABLES, MOST_JACOBIAN = 200, 2**17


class Shared(NamedTuple):
    other: Any  # the other method's lanes
    descents: Descents


@dataclass(frozen=True)
class WithSQP:
    """A method that takes turns with descents of SQP. Its poll must have 2n + 4 points."""

    other: Method

    def spec(self, n: int, noisy: bool) -> Spec:
        return self.other.spec(n, noisy)

    def init(self, start: Array, given: Array, traits: Traits, stream: Stream) -> Shared:
        own = descents.init(start, given, traits)
        return Shared(self.other.init(start, given, traits, stream), own)

    def ask(self, lanes: Shared, traits: Traits, place: Place, stream: Stream) -> Array:
        return _by_turn(
            lanes,
            traits,
            lambda: self.other.ask(lanes.other, traits, place, stream),
            lambda: place(descents.points(lanes.descents, traits)),
        )

    def tell(
        self, lanes: Shared, traits: Traits, evaluations: Evaluations, record: Array, stream: Stream
    ) -> tuple[Shared, Outcome]:
        def of_other() -> tuple[Shared, Outcome]:
            other, outcome = self.other.tell(lanes.other, traits, evaluations, record, stream)
            waited = lanes.descents._replace(credit=lanes.descents.credit + ALLOWANCE)
            polled = jnp.broadcast_to(outcome.polled, outcome.ended.shape)
            return Shared(other, waited), outcome._replace(polled=polled)

        def of_descents() -> tuple[Shared, Outcome]:
            moved, outcome = descents.update(lanes.descents, traits, evaluations, stream)
            return Shared(lanes.other, moved), outcome

        return _by_turn(lanes, traits, of_other, of_descents)

    def restart(self, lanes: Shared, traits: Traits, which: Restart, stream: Stream) -> Shared:
        other, own = self.other.restart(lanes.other, traits, which, stream), lanes.descents
        if which.points is not None:
            own = descents.beginning_at(own, which.lanes, which.points)
        return Shared(other, own)

    def situation(self, lanes: Shared) -> Situation:
        situation = self.other.situation(lanes.other)
        turn = namespace(lanes).where(_is_due(lanes), SQP, situation.turn)
        return situation._replace(turn=turn)


def _is_due(lanes: Shared) -> Array:
    return lanes.descents.credit >= 1


def _by_turn(
    lanes: Shared, traits: Traits, of_other: Callable[[], Tree], of_descents: Callable[[], Tree]
) -> Tree:
    if traits.turn is not None or traits.is_last_in_stride is None:
        return of_descents() if traits.turn == SQP else of_other()
    index = (_is_due(lanes) & traits.is_last_in_stride).astype(jnp.int32)
    return (lax.switch if traits.branchless else switch)(index, (of_other, of_descents))
