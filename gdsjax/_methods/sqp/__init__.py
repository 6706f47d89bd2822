"""Sequential quadratic programming (SQP) on a poll's values. docs/constraints.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import Tree, namespace, switch
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import SQP, Context, Evaluations, Method, Place, Restart, Situation, Spec
from gdsjax._methods.draws import Stream
from gdsjax._methods.sqp import descents
from gdsjax._methods.sqp.descents import ALLOWANCE, SQPState
from gdsjax._types import Array, PyTree

MOST_VARIABLES, MOST_JACOBIAN = 200, 2**17


class WithSQPState(NamedTuple):
    other: PyTree  # the other method's lanes
    descents: SQPState


@dataclass(frozen=True)
class WithSQP:
    """A method that takes turns with descents of SQP. Its poll must have 2n + 4 points."""

    other: Method

    def spec(self, n: int, noisy: bool) -> Spec:
        return self.other.spec(n, noisy)

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> WithSQPState:
        own = descents.init(start, from_user, context)
        return WithSQPState(self.other.init(start, from_user, context, stream), own)

    def ask(self, lanes: WithSQPState, context: Context, place: Place, stream: Stream) -> Array:
        return _by_turn(
            lanes,
            context,
            lambda: self.other.ask(lanes.other, context, place, stream),
            lambda: place(descents.points(lanes.descents, context)),
        )

    def tell(
        self,
        lanes: WithSQPState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[WithSQPState, Outcome]:
        def of_other() -> tuple[WithSQPState, Outcome]:
            other, outcome = self.other.tell(lanes.other, context, evaluations, record, stream)
            waited = lanes.descents._replace(credit=lanes.descents.credit + ALLOWANCE)
            polled = jnp.broadcast_to(outcome.polled, outcome.ended.shape)
            return WithSQPState(other, waited), outcome._replace(polled=polled)

        def of_descents() -> tuple[WithSQPState, Outcome]:
            moved, outcome = descents.update(lanes.descents, context, evaluations, stream)
            return WithSQPState(lanes.other, moved), outcome

        return _by_turn(lanes, context, of_other, of_descents)

    def restart(
        self, lanes: WithSQPState, context: Context, which: Restart, stream: Stream
    ) -> WithSQPState:
        other, own = self.other.restart(lanes.other, context, which, stream), lanes.descents
        if which.points is not None:
            own = descents.beginning_at(own, which.lanes, which.points)
        return WithSQPState(other, own)

    def situation(self, lanes: WithSQPState) -> Situation:
        situation = self.other.situation(lanes.other)
        turn = namespace(lanes).where(_is_due(lanes), SQP, situation.turn)
        return situation._replace(turn=turn)


def _is_due(lanes: WithSQPState) -> Array:
    return lanes.descents.credit >= 1


def _by_turn(
    lanes: WithSQPState,
    context: Context,
    of_other: Callable[[], Tree],
    of_descents: Callable[[], Tree],
) -> Tree:
    if context.turn is not None or context.is_last_in_stride is None:
        return of_descents() if context.turn == SQP else of_other()
    index = (_is_due(lanes) & context.is_last_in_stride).astype(jnp.int32)
    return (lax.switch if context.branchless else switch)(index, (of_other, of_descents))
