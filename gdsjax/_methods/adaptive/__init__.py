"""Adaptive GDS. docs/adaptive.md describes it."""

from dataclasses import dataclass, fields

import jax.numpy as jnp

from gdsjax._methods.adaptive import frame, restarts, starts
from gdsjax._methods.adaptive.fold import fold
from gdsjax._methods.adaptive.state import YOUTH, AdaptiveState, Shares
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import Context, Evaluations, Place, Restart, Situation, Spec, choose
from gdsjax._methods.draws import Stream
from gdsjax._types import Array

_VECTORS, _SCALARS = 5, 12  # in a lane


@dataclass(frozen=True)
class Adaptive:
    """The adaptive method. It needs no tuning; each part can be switched off to study it.

    Attributes:
        explore: Take the paper's long steps along the axes.
        learn: Let the simplex learn the shape of the function.
        smooth: Follow the ranks of a wide simplex, which sees through ripples and plateaus.
        cooperate: Start executions from what others have found.
        trade: Move amounts between two variables, which keeps to a penalty on their sum.
        evolve: Give some of the evaluations to a population, by differential evolution.
    """

    explore: bool = True
    learn: bool = True
    smooth: bool = True
    cooperate: bool = True
    trade: bool = True
    evolve: bool = True

    def __post_init__(self) -> None:
        for part in fields(self):
            if not isinstance(value := getattr(self, part.name), bool):
                raise TypeError(f"{part.name} is {value!r}: it must be True or False.")

    def spec(self, n: int, noisy: bool) -> Spec:
        floats = frame.floats(n) + _VECTORS * n + _SCALARS
        return Spec(rows=2 * n + len(restarts.line(noisy)), floats=floats, version=3)

    def init(
        self, start: Array, from_user: Array, context: Context, stream: Stream
    ) -> AdaptiveState:
        zero = jnp.zeros((), start.dtype)
        shares = Shares(zero, zero, zero + jnp.inf, zero + jnp.inf)
        first = starts.first(start, from_user, self._parts, context.periodic)
        return starts.begin(first, None, context, restarts.reach(start, context, stream), shares)

    def ask(self, lanes: AdaptiveState, context: Context, place: Place, stream: Stream) -> Array:
        return place(fold(restarts.poll_points(lanes, context), context.periodic))

    def tell(
        self,
        lanes: AdaptiveState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[AdaptiveState, Outcome]:
        return restarts.update(lanes, context, evaluations.merits, record, stream, self.learn)

    def restart(
        self, lanes: AdaptiveState, context: Context, which: Restart, stream: Stream
    ) -> AdaptiveState:
        ended, archive, again, points, afresh = which
        if points is not None:
            # These minima may never be found again, so they are checked at once.
            iterations = jnp.maximum(
                lanes.shares.iterations, YOUTH * ended.any().astype(points.dtype)
            )
            lanes = lanes._replace(shares=lanes.shares._replace(iterations=iterations))
            start = starts.converging(points, context.periodic)
        else:
            start = starts.following(lanes, archive, stream, self._parts, afresh)
            if not context.noisy:
                start = starts.checked(lanes, start, ended, archive)
        if again is not None:
            start, ended = starts.resumed(lanes, start, again), ended | again
        return choose(ended, starts.begin(start, lanes, context, lanes.reach, lanes.shares), lanes)

    def situation(self, lanes: AdaptiveState) -> Situation:
        # A periodic variable is kept within the box, so the rounded corners barely move it.
        return Situation(fold(lanes.base), busy=lanes.checking)

    @property
    def _parts(self) -> starts.Parts:
        return starts.Parts(self.explore, self.smooth, self.cooperate)
