"""All that a compiled search is handed."""

import functools
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from gdsjax._arrays import namespace
from gdsjax._methods.archive import CAPACITY
from gdsjax._methods.base import Context, Derivatives, Helper, Method, Spec
from gdsjax._problem.functions.constraints import Limits
from gdsjax._problem.functions.evaluate import Functions
from gdsjax._problem.variables.layout import Constants, Layout
from gdsjax._problem.variables.space import InitialPoint, Space
from gdsjax._search import noise
from gdsjax._search.census import Quota
from gdsjax._search.clock import Clock, times
from gdsjax._types import Array, Flag, Unchecked

_ISLAND_OVERHEAD_FLOATS = 1024


@dataclass(frozen=True)
class Plan:
    """The shape of a search. Its restarts are `islands * lanes`."""

    method: Method
    layout: Layout
    islands: int
    lanes: int
    noisy: bool
    block: int  # points evaluated at once
    side_by_side: bool  # a device runs its islands under vmap, not one after another
    stride: int  # iterations between the loop's tests and its rare work; see `loop.advance`
    helpers: tuple[Helper, ...] = ()  # that take turns with the method; see `turns`
    census: bool = False  # every execution begins at a random point; see `census`
    turn: int | None = None  # in a program that is compiled for the iterations of one turn alone

    @functools.cached_property
    def spec(self) -> Spec:
        return self.method.spec(self.layout.n, self.noisy)

    @property
    def rows(self) -> int:
        return self.spec.rows + self.noisy * noise.ROWS

    @property
    def gradients(self) -> bool:
        return self.spec.derivatives == Derivatives.GRADIENT

    @property
    def has_derivatives(self) -> bool:
        return self.spec.derivatives != Derivatives.NONE

    @property
    def batch(self) -> int:
        """Count the points in an iteration."""
        return self.islands * self.lanes * self.rows

    def evaluations(self, iterations: Array) -> Array:
        """Count the evaluations in each island's `iterations`, which lie along the first axis."""
        most = int(np.iinfo(iterations.dtype).max) // self.islands
        total = namespace(iterations).minimum(iterations, most).sum(0)
        return times(total, self.lanes * self.rows)

    @property
    def state_bytes(self) -> int:
        """Estimate the size of all the islands' state."""
        n = self.layout.n
        island = self.lanes * self.spec.floats + CAPACITY * n + _ISLAND_OVERHEAD_FLOATS
        return self.islands * island * self.layout.dtype.itemsize


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """A problem, and how to search it. As a pytree, its arrays change without a new program."""

    plan: Plan = field(metadata={"static": True})
    space: Space
    functions: Functions
    limits: Limits | None
    key: Unchecked  # two uint32 words
    target: Unchecked  # -inf for none
    budget: Clock
    stops_itself: Flag
    has_nan: Flag  # a fit's data holds one, so a run that finds no value soon gives up
    final_draws: Array  # evaluations kept for the fresh estimate of a noisy result
    reference: Array  # the best of a census's first points, or -inf; see `Evidence`
    evidence: Unchecked  # the searches times confirmations that the stopping rule wants
    quota: Quota | None = None  # of a census

    @property
    def context(self) -> Context:
        box, noisy = self.space.box, self.plan.noisy
        return Context(
            box.cell, box.unordered, box.half, noisy, box.periodic, box.usual(), self.limits
        )

    def bare(self) -> "Task":
        """Strip the task of its functions and names.

        For steps that evaluate nothing, whose programs then serve any problem of this shape.
        """
        box, _, start, valid, starts = self.space
        none = np.zeros(self.plan.layout.n, self.plan.layout.dtype)
        start = start or InitialPoint(none, none, np.False_)
        space = Space(box, Constants(None, []), start, valid, starts and starts.padded())
        plan = replace(self.plan, layout=self.plan.layout.plain(), block=1)
        return replace(self, plan=plan, space=space, functions=Functions())
