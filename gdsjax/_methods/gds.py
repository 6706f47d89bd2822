"""Global Direct Search (Baeyens, Herreros and Perán, 2016), with one poll in each iteration.

The paper searches on φ(ξ) = f(frac(P ξ)). Tracking u = frac(P ξ) and the edge P Δ is the same
search, but keeps every digit of u. docs/gds.md has the pseudocode and the other choices.
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.archive import Outcome
from gdsjax._methods.base import (
    HALF_WIDTH,
    Context,
    Evaluations,
    Place,
    Restart,
    Situation,
    Spec,
    choose,
    first_minimum,
    in_columns,
)
from gdsjax._methods.draws import Stream
from gdsjax._types import Array

# What the present iteration evaluates. A shrinkage ends a pass, so its poll counts as FIRST.
CENTRE, FIRST, EXPANDED, ROTATED = 0, 1, 2, 3
_EDGE_DRAW, _START_DRAW = 0, 1
_MAX_COUNT = 2**31 - 1


class GDSState(NamedTuple):
    """Each lane is one run of Algorithm 2."""

    stage: Array
    centre: Array  # the right vertex
    value: Array
    edge: Array  # P Δ, with its sign
    passes: Array  # through the `while` of Algorithm 1
    executions: Array  # of Algorithm 1, completed
    independent: Array  # this execution began at a random point
    best: Array  # x_min of Algorithm 2
    best_value: Array


@dataclass(frozen=True)
class GDS:
    """The paper's method, with its parameters and its defaults.

    Attributes:
        P: How often the function repeats along each axis.
        R: Executions from the best point for each one from a random point.
        N: Executions for each restart. `None` leaves the end to the budget.
        rho: The factor of an expansive translation.
        sigma: The factor of a shrinkage.
        c: A step must gain `c Δ²`, in the units of the objective.
        eps: An execution ends when the edge is this share of the box.
        delta0: The first edge. `None` draws it from U(0.5, 1) for each execution.
    """

    P: int = 1000
    R: int = 5
    N: int | None = None
    rho: float = 1.05
    sigma: float = 0.5
    c: float = 0.01
    eps: float = 1e-6
    delta0: float | None = None

    def __post_init__(self) -> None:
        for name, kind, holds, wanted in (
            ("P", Integral, lambda v: v >= 1, "a whole number, 1 or more"),
            ("R", Integral, lambda v: 0 <= v < _MAX_COUNT, "a whole number from 0 to 2**31 - 2"),
            ("N", Integral, lambda v: 1 <= v <= _MAX_COUNT, "None, or from 1 to 2**31 - 1"),
            ("rho", Real, lambda v: 1 <= v < math.inf, "1 or more"),
            ("sigma", Real, lambda v: 0 < v < 1, "between 0 and 1"),
            ("c", Real, lambda v: 0 < v < math.inf, "positive"),
            ("eps", Real, lambda v: 0 < v < math.inf, "positive"),
            ("delta0", Real, lambda v: 0 < v < math.inf, "positive"),
        ):
            value = getattr(self, name)
            if value is None and name in ("N", "delta0"):
                continue
            if not (isinstance(value, kind) and holds(value)):
                raise ValueError(f"{name} is {value!r}: it must be {wanted}.")
            # A NumPy scalar would promote float32 arrays.
            object.__setattr__(
                self, name, (int if kind is Integral else float)(getattr(self, name))
            )

    def spec(self, n: int, noisy: bool) -> Spec:
        return Spec(n + noisy, 2 * n + 3, version=1, resolution=self.eps, can_defer_restart=False)

    def init(self, start: Array, from_user: Array, context: Context, stream: Stream) -> GDSState:
        unknown = jnp.full(from_user.shape, jnp.inf, start.dtype)
        zero = jnp.zeros(from_user.shape, jnp.int32)
        # With R = 0 even the first execution is from a random point, as `start` is by default.
        edge = self._first_edge(start, stream)
        return GDSState(zero + CENTRE, start, unknown, edge, zero, zero, ~from_user, start, unknown)

    def ask(self, lanes: GDSState, context: Context, place: Place, stream: Stream) -> Array:
        """Propose the vertices ξ + Δ e_i. Each differs from the centre in one coordinate."""
        n = len(lanes.centre)
        own = jnp.arange(n)[:, None] == jnp.arange(n + context.noisy)[None]
        moved, centre = materialised((place(self._moved(lanes, context)), place(lanes.centre)))
        return in_columns(jnp.where(own[..., None], moved[:, None], centre[:, None]))

    def tell(
        self,
        lanes: GDSState,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[GDSState, Outcome]:
        """Go from one poll to the operation before the next (Algorithm 1, lines 16 to 33)."""
        n, values = len(lanes.centre), evaluations.merits
        least, axis = first_minimum(values[:n])
        polled = lanes.stage != CENTRE
        value = values[n] if context.noisy else jnp.where(polled, lanes.value, least)
        decreased = polled & (least < value - self.c * (lanes.edge / self.P) ** 2)

        at_while = decreased | (lanes.stage == FIRST)
        ended = at_while & (jnp.abs(lanes.edge) <= self.eps)
        shrink = ~decreased & (lanes.stage == ROTATED)
        rotate = ~decreased & ~shrink & polled
        edge = jnp.where(decreased, self.rho * lanes.edge, lanes.edge)
        edge = jnp.where(shrink, self.sigma * edge, jnp.where(rotate, -edge, edge))

        translate = decreased | (ended & (least < value))
        on_axis = translate[None] & (jnp.arange(n, dtype=jnp.int32)[:, None] == axis[None])
        lanes = lanes._replace(
            stage=jnp.select([decreased, rotate], [jnp.int32(EXPANDED), jnp.int32(ROTATED)], FIRST),
            centre=jnp.where(on_axis, self._moved(lanes, context), lanes.centre),
            value=jnp.where(translate, least, value),
            edge=edge,
            passes=lanes.passes + (at_while & ~ended).astype(jnp.int32),
        )
        return lanes, Outcome(ended, lanes.centre, lanes.value, ended, ended, lanes.independent)

    def restart(
        self, lanes: GDSState, context: Context, which: Restart, stream: Stream
    ) -> GDSState:
        """Begin the next executions (Algorithm 2, lines 5 to 12).

        The lanes are independent, so the archive is not read.
        """
        ended, _, again, points, _ = which
        if points is not None:
            stage, dependent = jnp.full_like(lanes.stage, CENTRE), jnp.zeros_like(ended)
            begun = lanes._replace(stage=stage, centre=points, independent=dependent)
            return choose(ended, begun, lanes)
        improved = ended & (lanes.value < lanes.best_value)
        best = jnp.where(improved[None], lanes.centre, lanes.best)
        best_value = jnp.where(improved, lanes.value, lanes.best_value)
        executions = lanes.executions + ended.astype(jnp.int32)
        random = (executions + 1) % (self.R + 1) == 0
        fresh = stream.uniform(_START_DRAW, best.shape, best.dtype) - HALF_WIDTH
        begin = ended if again is None else ended | again
        # The best point's value is known, unless constraints have since changed the penalty.
        measure = random if again is None else begin
        return lanes._replace(
            stage=jnp.where(begin, jnp.where(measure, jnp.int32(CENTRE), FIRST), lanes.stage),
            centre=jnp.where(ended[None], jnp.where(random[None], fresh, best), lanes.centre),
            value=jnp.where(ended, best_value, lanes.value),
            edge=jnp.where(begin, self._first_edge(best, stream), lanes.edge),
            executions=executions,
            independent=jnp.where(ended, random, lanes.independent),
            best=best,
            best_value=best_value,
        )

    def situation(self, lanes: GDSState) -> Situation:
        finished = False if self.N is None else lanes.executions.min(-1) >= self.N
        return Situation(lanes.centre, finished=finished)

    def _first_edge(self, like: Array, stream: Stream) -> Array:
        """Draw the first edge of each execution.

        The paper asks only that P Δ0 > n. A fixed Δ0 would repeat an execution exactly.
        """
        n, count = like.shape
        if self.delta0 is not None:
            return jnp.full(count, self.P * self.delta0, like.dtype)
        return (1 + stream.uniform(_EDGE_DRAW, (count,), like.dtype)) * max(self.P / 2, n)

    def _moved(self, lanes: GDSState, context: Context) -> Array:
        """Return coordinate i of vertex i.

        While the centre is measured, every vertex is the centre.
        """
        edge = lanes.edge[None]
        if context.cell is not None:
            edge = jnp.copysign(jnp.maximum(jnp.abs(edge), context.cell), edge)
        moved = self._wrap(lanes.centre + self._wrap(edge))
        return jnp.where((lanes.stage == CENTRE)[None], lanes.centre, moved)

    def _wrap(self, u: Array) -> Array:
        """Take the paper's `frac`, for a box that is centred on zero."""
        return u - jnp.floor(u + HALF_WIDTH)


@dataclass(frozen=True)
class LDS(GDS):
    """The same steps on all of R^n."""

    def _wrap(self, u: Array) -> Array:
        return u
