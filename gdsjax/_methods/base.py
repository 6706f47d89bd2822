"""The seam between a method and the loop that drives it.

Methods search the unit box, which is centred on zero so that floats are densest in its middle.
Every array keeps its restarts ("lanes") along the last axis: a scalar of one search has shape
`(lanes,)` and a point `(n, lanes)`. Broadcasting then reads like the code of a single search,
and the compiler vectorises across the lanes however small `n` is.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from gdsjax._arrays import Tree, materialised, take_columns
from gdsjax._methods.archive import Archive, Outcome
from gdsjax._methods.draws import Stream
from gdsjax._types import Array, Flag, PyTree

HALF_WIDTH = 0.5

Place = Callable[[Array], Array]
"""Maps unit coordinates, along the first axis, to the user's. Each is mapped on its own."""


class Context(NamedTuple):
    """All that a method knows about the problem."""

    cell: Array | None  # (n, 1): the width of one integer, 0 for reals; None without integers
    unordered: Array | None  # (n, 1): integers whose neighbours are no more alike than others
    width: Array  # (n, 1): in proportion to each variable's range
    noisy: bool = False  # values of different iterations cannot be compared
    periodic: Array | None = None  # (n, 1): reals whose two ends are one point; None without any
    usual: tuple[Array, Array] | None = None  # (n, 1): where open variables have ordinary sizes
    limits: tuple[Array, Array, Array] | None = None  # (m, 1): lower, upper and tolerance


class Standing(NamedTuple):
    """How points rank: by the violation of the constraints, and then by the value."""

    value: Array
    violation: Array | None  # None without constraints

    def beats(self, other: "Standing") -> Array:
        lower = self.value < other.value
        if self.violation is None or other.violation is None:
            return lower
        return (self.violation < other.violation) | ((self.violation == other.violation) & lower)

    def feasible_value(self) -> Array:
        if self.violation is None:
            return self.value
        return jnp.where(self.violation == 0, self.value, jnp.inf)

    def taken(self, index: Array) -> "Standing":
        return jax.tree.map(lambda array: take_columns(array, index), self)

    def spread(self, axis: int) -> "Standing":
        """Lay the ranks along one axis of a matrix."""
        return jax.tree.map(lambda array: jnp.expand_dims(array, 1 - axis), self)


class UnitFitModel(NamedTuple):
    """Of a sum of squares at each lane's point. J is the Jacobian of the residuals r."""

    gradient: Array  # J'r
    hessian: Array  # J'J
    marks: Array  # a number for each column of J, which changes if the column does
    # For steps that are straight in the user's terms: how far down and up they may go from a point,
    room: Callable[[Array], tuple[Array, Array]]
    moved: Callable[[Array, Array], Array]  # and where one ends


class Evaluations(NamedTuple):
    """What an iteration has found, as `(rows, lanes)`. Infinity stands for NaN."""

    merits: Array  # the values, with each lane's own penalty for the constraints
    standing: Standing  # without it, so that lanes and iterations can be compared
    # For a method that wants them: from its points, in the unit box, to their merits' gradients.
    gradients: Callable[[Array], Array] | None = None
    squares: Callable[[Array], UnitFitModel] | None = None  # likewise
    constraints: Array | None = None  # (m, rows, lanes): their own values, which may be NaN


class Derivatives(enum.Enum):
    """What a method is told beside the values. With either kind it proposes one row."""

    NONE = enum.auto()
    GRADIENT = enum.auto()
    JACOBIAN = enum.auto()  # of a fit, as `UnitFitModel`


class Spec(NamedTuple):
    """What the loop must know of a method before it is compiled."""

    rows: int  # the points that each lane proposes in an iteration
    floats: int  # about how many numbers a lane keeps
    version: int  # of its state. Raise it when a checkpoint can no longer be loaded by name
    derivatives: Derivatives = Derivatives.NONE
    resolution: float = 0.0  # the share of the box that it converges to, if floats allow less
    precision: float = 0.0  # the share of their value within which two minima are equally good
    can_defer_restart: bool = True  # an execution that is over may go on until its stride ends


class Restart(NamedTuple):
    """Which lanes begin a new execution, and from where."""

    lanes: Array
    archive: Archive
    again: Array | None = None  # other lanes, which go on from where they are with a new penalty
    points: Array | None = None  # the user's starts. Without them, the method chooses
    afresh: Flag = False  # only searches from random points are still of use


class Situation(NamedTuple):
    """What the loop reads of a method's state between two iterations."""

    position: Array  # of each lane, in the unit box
    finished: Array | bool = False  # the method has a limit of its own, and has reached it
    busy: Array | bool = False  # lanes whose new execution a user's start must not replace
    is_blind: Array | bool = False  # the derivative by some variable is zero, so it is only guessed


class Method(Protocol):
    """Pure steps over a pytree of lanes. `stream` is the same in all the steps of one iteration."""

    def spec(self, n: int, noisy: bool) -> Spec:
        """Describe the method for a problem of `n` variables."""

    def init(self, start: Array, from_user: Array, context: Context, stream: Stream) -> PyTree:
        """Begin the lanes at `start`. `from_user` marks a start that is the user's, not random."""

    def ask(self, lanes: PyTree, context: Context, place: Place, stream: Stream) -> Array:
        """Propose points of shape `(n, rows * lanes)`. At first, row 0 is the start."""

    def tell(
        self,
        lanes: PyTree,
        context: Context,
        evaluations: Evaluations,
        record: Array,
        stream: Stream,
    ) -> tuple[PyTree, Outcome]:
        """Take in their values, and say which executions ended. `record` is the best minimum."""

    def restart(self, lanes: PyTree, context: Context, which: Restart, stream: Stream) -> PyTree:
        """Begin new executions."""

    def situation(self, lanes: PyTree) -> Situation:
        """Report on the lanes, which may be NumPy arrays."""


class Progress(NamedTuple):
    """What a helper knows of the run."""

    best: Array  # (n,): the island's best point, in the unit box
    best_value: Array  # infinite if that is infeasible
    age: Array  # in iterations
    budget: Array  # likewise. It is infinite unless the user has given one
    batch: int  # the points in an iteration
    stride: int  # a helper can have one iteration in so many
    step: PyTree = 0  # the iterations of its present turn so far
    is_ahead: Flag = True  # it is untried, or has won lately
    wins: PyTree = 0


class Report(NamedTuple):
    """A helper's account of an iteration."""

    state: PyTree
    outcome: Outcome
    is_over: Array  # its turn
    most_backoff: Array | float  # see `turns`


class Helper(Protocol):
    """A search that takes turns with a method, and has all of its points in an iteration."""

    name: str  # under which its state is saved
    goes_first: bool
    least_gain: float  # for a win: the share of the value that a run as long again would gain

    def init(self, start: Array, from_user: Array, context: Context) -> PyTree:
        """Make its state, from the starts of the method's lanes."""

    def is_ready(self, progress: Progress) -> Flag:
        """Return whether a turn could be of use now."""

    def ask(self, state: PyTree, context: Context, progress: Progress, stream: Stream) -> Array:
        """Propose `progress.batch` points of the unit box, as columns."""

    def tell(
        self,
        state: PyTree,
        context: Context,
        progress: Progress,
        evaluations: Evaluations,
        stream: Stream,
    ) -> Report:
        """Take in their values."""


def choose(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """Apply `where` to two pytrees. Leaves that are the same object cost nothing."""

    def pick(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(jnp.broadcast_to(condition, b.shape), a, b)

    return jax.tree.map(pick, chosen, other)


def in_columns(points: Array) -> Array:
    """Reshape `(n, rows, lanes)` to the shape that `ask` returns."""
    return materialised(points, lambda points: points.reshape(len(points), -1))


def first_minimum(values: Array) -> tuple[Array, Array]:
    """Return the least value along the first axis, and the first index that holds it.

    Two plain reductions vectorise on a CPU, where the one behind `argmin` does not.
    """
    least = values.min(0)
    index = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return least, jnp.where(values == least[None], index, len(values) - 1).min(0)
