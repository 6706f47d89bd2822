"""The seam between a method and the loop that drives it.

Methods search the unit box, which is centred on zero so that floats are densest in its middle.
Every array keeps its restarts ("lanes") along the last axis: a scalar of one search has shape
`(lanes,)` and a point `(n, lanes)`. Broadcasting then reads like the code of a single search,
and the compiler vectorises across the lanes however small `n` is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from gdsjax._arrays import Tree
from gdsjax._methods.archive import Archive, Outcome
from gdsjax._methods.draws import Stream

HALF_WIDTH = 0.5

Place = Callable[[Array], Array]
"""Maps unit coordinates, along the first axis, to the user's. Each is mapped on its own."""


class Traits(NamedTuple):
    """All that a method knows about the problem."""

    cell: Array | None  # (n, 1): the width of one integer, 0 for reals; None without integers
    noisy: bool  # values from different ticks cannot be compared


class Method(Protocol):
    """Pure steps over a pytree of lanes. Values are never NaN: the driver sends infinity."""

    @property
    def state_version(self) -> int:
        """Raise it when a checkpoint's lanes can no longer be loaded by name."""

    @property
    def resolution(self) -> float:
        """The share of the box that it converges to, if floats would allow less."""

    def rows(self, n: int, noisy: bool) -> int:
        """How many points each lane proposes in a tick."""

    def lane_floats(self, n: int) -> int:
        """About how many numbers a lane keeps."""

    def init(self, start: Array, given: Array, traits: Traits, stream: Stream) -> Any:
        """Lanes that begin at `start`. `given` marks a start that is the user's, not random."""

    def propose(self, lanes: Any, traits: Traits, place: Place) -> Array:
        """Points of shape `(n, rows, lanes)`. At the first tick, row 0 is the start."""

    def update(
        self, lanes: Any, traits: Traits, values: Array, record: Array, stream: Stream
    ) -> tuple[Any, Outcome]:
        """Learn from values of shape `(rows, lanes)`. `record` is the best minimum known."""

    def restart(
        self,
        lanes: Any,
        traits: Traits,
        ended: Array,
        again: Array | None,
        archive: Archive,
        stream: Stream,
    ) -> Any:
        """Begin new executions. Lanes marked `again` go on from where they are, on new values."""

    def position(self, lanes: Any) -> Any:
        """Where each lane stands in the unit box. It takes NumPy arrays too."""

    def finished(self, lanes: Any) -> Array:
        """Whether the method has a limit of its own, and has reached it."""


def choose(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`where` over two pytrees. Leaves that are the same object cost nothing."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(jnp.broadcast_to(condition, b.shape), a, b)

    return jax.tree.map(pick, chosen, other)


def first_minimum(values: Array) -> tuple[Array, Array]:
    """The least value along the first axis, and the first index that holds it.

    Two plain reductions vectorise on a CPU, where the one behind `argmin` does not.
    """
    least = values.min(0)
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return least, jnp.where(values == least[None], index, len(values) - 1).min(0)
