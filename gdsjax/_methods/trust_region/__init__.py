"""The methods of a black box whose calls are dear. docs/costly.md describes them.

They run in NumPy on the host, so nothing is compiled, and the loop sees only where the lanes stand.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from gdsjax._methods.base import Context, Situation, Spec
from gdsjax._methods.draws import Stream
from gdsjax._methods.trust_region.restarts import SAME_VALUE
from gdsjax._types import Array


class Stand(NamedTuple):
    positions: Array
    multipliers: Array | None  # at the best point


@dataclass(frozen=True)
class Quadratic:
    """Descents on a quadratic through the points that have been evaluated."""

    calls_per_variable: ClassVar[int] = 100  # after which polls, which cost less time, take over

    def spec(self, n: int, noisy: bool) -> Spec:
        return Spec(1, n, 1, precision=SAME_VALUE)

    def init(self, start: Array, from_user: Array, context: Context, stream: Stream) -> Stand:
        return Stand(start, context.limits and context.limits[0][:, 0])

    def situation(self, lanes: Stand) -> Situation:
        return Situation(lanes.positions)


@dataclass(frozen=True)
class InterpolatingMarquardt(Quadratic):
    """For a fit, whose quadratic follows from a linear model of the residuals."""

    calls_per_variable: ClassVar[int] = 1000
