"""Ask and tell, for a loop of the user's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced, namespace
from gdsjax._front.options import as_method, make_task
from gdsjax._host.engines import Outside
from gdsjax._host.planning import Request, make_plan
from gdsjax._host.programs import program, under_transformation
from gdsjax._host.report import report
from gdsjax._jax import on_device
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.functions.evaluate import Functions, Measured
from gdsjax._problem.precision import without_switches
from gdsjax._problem.problem import Problem, no_gradient
from gdsjax._problem.variables.space import make_space
from gdsjax._result import Result, Status
from gdsjax._search import loop
from gdsjax._search.island import Island
from gdsjax._search.portfolio import Portfolio
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked


class SearchState(NamedTuple):
    islands: Island
    points: Array  # the batch that waits for its values, as (n, points)


class Search:
    """The search of `minimize`, with the evaluations left to the caller.

    `ask` and `tell` are pure and work under `jit` and `lax.scan`. The state is a pytree of
    arrays. The arguments are those of `minimize`; one restart suits costly evaluations.
    """

    def __init__(
        self,
        bounds: PyTree,
        *,
        x0: PyTree = None,
        starts: PyTree = None,
        method: str | Adaptive | GDS = "adaptive",
        restarts: int | None = None,
        key: int | Array = 0,
        integrality: Unchecked = None,
    ) -> None:
        if isinstance(as_method(method), Gradient):
            raise no_gradient("what Search is told")
        problem = Problem(*make_space(bounds, x0, integrality, starts=starts), Functions())
        plan = make_plan(as_method(method), problem, Request(restarts, budget=0))
        self._task = make_task(plan, problem, key)

    @property
    def batch_size(self) -> int:
        """Return how many points each `ask` returns."""
        return self._task.plan.batch

    @without_switches()
    def init(self) -> SearchState:
        """Return the state before the first batch."""
        if self._is_compiled_whole():
            return self._call(_init)
        return _state_of(self._engine(None))

    def ask(self, state: SearchState) -> PyTree:
        """Return the next points, along a leading axis. Asking twice gives the same ones."""
        layout, points = self._task.plan.layout, self._checked(state).points
        rows = points.T if is_traced(points) else np.asarray(points).T
        arrays = layout.stacked(rows, self._task.space.constants)
        return layout.fill(arrays if is_traced(arrays) else [*map(on_device, arrays)])

    @without_switches()
    def tell(self, state: SearchState, values: Array) -> SearchState:
        """Take in the values of the points of `ask(state)`, and return the next state.

        NaN means that a point has no value.
        """
        values = values if isinstance(values, jax.Array) else namespace(values).asarray(values)
        if values.shape not in ((self.batch_size,), (self.batch_size, 1)):
            raise ValueError(
                f"values has shape {values.shape}: tell needs one number for each point that "
                f"ask returned, so shape ({self.batch_size},)."
            )
        if jnp.iscomplexobj(values):
            raise TypeError("values is complex: pass real numbers.")
        if self._is_compiled_whole(self._checked(state), values):
            return self._call(_tell, state, values)
        engine = self._engine(state)
        with np.errstate(over="ignore"):
            engine.tell(Measured(np.asarray(values, self._task.plan.layout.dtype).ravel(), None))
        return _state_of(engine)

    @without_switches()
    def result(self, state: SearchState) -> Result:
        """Return the best result so far."""
        alone, islands = Portfolio((self._task,)), self._checked(state).islands
        islands = islands if is_traced(islands) else jax.device_get(islands)
        return report(alone, [islands], alone.pending(), Status.RUNNING)

    def _checked(self, state: PyTree) -> SearchState:
        if not isinstance(state, SearchState):
            raise TypeError(
                f"state is a {type(state).__name__}: pass what init or tell returned, first."
            )
        return state

    def _is_compiled_whole(self, *arguments: PyTree) -> bool:
        """Return whether a step is one compiled program.

        Otherwise it takes the steps of a plain call of `minimize` on a CPU.
        """
        return self._task.plan.side_by_side or under_transformation(self._task, arguments)

    def _call(self, step: PyTree, *arguments: PyTree) -> PyTree:
        task = self._task.bare()
        return program(step, task, outermost=False)(task, *arguments)

    def _engine(self, state: SearchState | None) -> Outside:
        engine = Outside(self._task)
        engine.load(state and jax.tree.map(np.asarray, state.islands))
        return engine


def _state_of(engine: Outside) -> SearchState:
    return SearchState(engine.gather(), engine.batch().points)


def _init(task: Task) -> SearchState:
    group = loop.init(task)
    return SearchState(group, loop.ask(task, group).points)


def _tell(task: Task, state: SearchState, values: Array) -> SearchState:
    measured = Measured(values.ravel().astype(task.plan.layout.dtype), None)
    group = loop.tell(task, *lax.stop_gradient((state.islands, state.points, measured)))
    points = loop.ask(task, group).points
    # The search has no derivative, but its best value has that of the evaluation behind it.
    told = Record.of(state.points, measured, None).value.reshape(task.plan.islands, -1).min(1)
    before = state.islands.record.value
    record = group.record._replace(value=jnp.where(told < before, told, before))
    return SearchState(group._replace(record=record), points)
