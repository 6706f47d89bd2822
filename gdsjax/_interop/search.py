"""Ask and tell, for a loop of the user's own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.gds import GDS
from gdsjax._problem.cost import Cost
from gdsjax._problem.problem import Measured
from gdsjax._problem.space import make_space
from gdsjax._result import Result, Status
from gdsjax._run import loop
from gdsjax._run.island import Island
from gdsjax._run.plan import Plan, Terms, make_plan
from gdsjax._run.programs import program, under_transformation
from gdsjax._run.report import report
from gdsjax._run.terms import as_method, make_terms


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
        bounds: Any,
        *,
        x0: Any = None,
        method: str | Adaptive | GDS = "adaptive",
        restarts: int | None = None,
        key: int | Array = 0,
        integrality: Any = None,
    ) -> None:
        layout, space = make_space(bounds, x0, integrality)
        self._plan = make_plan(as_method(method), layout, restarts, budget=0, cost=Cost())
        self._terms = make_terms(self._plan, space, None, key)

    @property
    def batch_size(self) -> int:
        """How many points each `ask` returns."""
        return self._plan.batch

    def init(self) -> SearchState:
        return self._call(_init)

    def ask(self, state: SearchState) -> Any:
        """The next points, along a leading axis. Asking twice gives the same ones."""
        return self._plan.layout.skeleton.fill(self._call(_ask, self._checked(state).points))

    def tell(self, state: SearchState, values: Any) -> SearchState:
        """The state after the points of `ask(state)` have had these values. NaN means none."""
        values = values if isinstance(values, Array) else jnp.asarray(values)
        if values.shape not in ((self.batch_size,), (self.batch_size, 1)):
            raise ValueError(
                f"values has shape {values.shape}: tell needs one number for each point that "
                f"ask returned, so shape ({self.batch_size},)."
            )
        if jnp.iscomplexobj(values):
            raise TypeError("values is complex: pass real numbers.")
        return self._call(_tell, self._checked(state), values)

    def result(self, state: SearchState) -> Result:
        """The best so far."""
        return report(self._plan, self._terms, self._checked(state).islands, Status.RUNNING)

    def _checked(self, state: Any) -> SearchState:
        if not isinstance(state, SearchState):
            raise TypeError(
                f"state is a {type(state).__name__}: pass what init or tell returned, first."
            )
        return state

    def _call(self, step: Any, *arguments: Any) -> Any:
        outermost = not under_transformation(self._terms, arguments)
        return program(step, self._plan, outermost=outermost)(self._terms, *arguments)


def _init(plan: Plan, terms: Terms) -> SearchState:
    group = loop.init(plan, terms, jnp.asarray(np.arange(plan.islands, dtype=np.int32)))
    return SearchState(group, loop.ask(plan, terms, group).points)


def _ask(plan: Plan, terms: Terms, points: Array) -> list[Array]:
    return jax.vmap(plan.layout.arrays, (1, None))(points, terms.space.constants)


def _tell(plan: Plan, terms: Terms, state: SearchState, values: Array) -> SearchState:
    measured = Measured(values.ravel().astype(plan.layout.dtype), None)
    group = loop.tell(plan, terms, state.islands, state.points, measured)
    return SearchState(group, loop.ask(plan, terms, group).points)
