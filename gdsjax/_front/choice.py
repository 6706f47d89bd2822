"""Lines up the methods of a call. Which of them run is then for the results to decide."""

import contextlib
from typing import Any, NamedTuple

import jax

from gdsjax._arrays import is_traced
from gdsjax._front.options import Options
from gdsjax._host.checkpoints import Checkpoint
from gdsjax._host.planning import suits_sqp
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.adaptive.frame import DENSE_LIMIT
from gdsjax._methods.base import Method
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import LBFGS, Gradient
from gdsjax._methods.marquardt import Marquardt
from gdsjax._methods.sqp import Sequential
from gdsjax._problem.derivatives.smoothness import may_ripple, may_step
from gdsjax._problem.problem import Problem, with_gradients

# Up to so many variables a poll costs little, and it sees through much that a gradient does not.
FEW_VARIABLES, FEW_WITH_CONSTRAINTS = 32, 64
LEAST_CENSUS_BUDGET = 20_000  # iterations of one lane, whose share then holds some 30 descents
LEAST_POLLS = 100  # in a budget that two methods share

_CONVERGING = Adaptive(explore=False, smooth=False, cooperate=False, trade=False, evolve=False)
_PATIENT_MARQUARDT = Marquardt(hope=0.01)  # a descent that is cut short would shrink its basin


class Entrant(NamedTuple):
    method: Method
    problem: Problem  # with the derivatives that the method wants


class Lineup(NamedTuple):
    census: Entrant | None
    learners: tuple[Entrant, ...]
    named: bool


def lineup(
    problem: Problem,
    options: Options,
    file: Checkpoint | None,
    noisy: bool,
    marquardt: Entrant | None = None,
) -> Lineup:
    """Choose the methods. `marquardt` is given for a fit that suits it, or that names it."""
    saved, wants_census = file and file.methods, options.smallest_basin is not None
    if wants_census and noisy:
        raise ValueError(
            "smallest_basin cannot be used with a noisy function, since restarts cannot tell "
            "whether they have ended at the same minimum. Leave it out, and pass max_evals."
        )
    if not options.is_auto:
        named = marquardt or Entrant(options.method, problem)
        with_census = wants_census or bool(file and file.has_census)
        own = _descents(named) if isinstance(named.method, Gradient | Marquardt) else None
        return Lineup(
            own or _descents(Entrant(Adaptive(), problem)) if with_census else None, (named,), True
        )

    adaptive = Entrant(Adaptive(), problem)
    few = FEW_VARIABLES if problem.limits is None else FEW_WITH_CONSTRAINTS
    hopping = marquardt or (None if noisy else _by_gradient(problem))
    census = _descents(hopping or adaptive)
    if saved:
        entrants = (adaptive, Entrant(GDS(), problem), hopping or adaptive)
        by_name = {type(entrant.method).__name__: entrant for entrant in entrants}
        if marquardt and Gradient.__name__ in saved:
            by_name[Gradient.__name__] = _by_gradient(problem) or adaptive
        learners = tuple(by_name.get(name, adaptive) for name in saved)
        return Lineup(census if wants_census or file.has_census else None, learners, False)  # type: ignore[union-attr]

    has_census = wants_census or (not noisy and _affords(options, census, LEAST_CENSUS_BUDGET))
    if hopping is None or (marquardt is None and problem.layout.n <= few):
        learners = (adaptive,)
    else:
        # Polls are ruled out where they are dear, unless the trace holds what might mislead.
        is_cheap = has_census and marquardt is None and problem.layout.n <= DENSE_LIMIT
        polls = _affords(options, adaptive, LEAST_POLLS)
        polls = polls and (is_cheap or _may_mislead(problem, ripples=marquardt is None))
        learners = (hopping, adaptive) if polls else (hopping,)
    return Lineup(census if has_census else None, learners, False)


def _by_gradient(problem: Problem) -> Entrant | None:
    functions = problem.functions
    if not (functions.is_seen or any(functions.guards)) and problem.space.box.cell is None:
        with contextlib.suppress(TypeError):  # JAX cannot differentiate it
            return Entrant(Gradient(), with_gradients(problem))
    return None


def _descents(learner: Entrant) -> Entrant:
    """Return the plain descents that go with a method."""
    if isinstance(learner.method, Gradient):
        return learner._replace(method=LBFGS())
    if isinstance(learner.method, Adaptive):
        return learner._replace(method=Sequential() if suits_sqp(*learner, False) else _CONVERGING)
    return learner._replace(method=_PATIENT_MARQUARDT)


def _affords(options: Options, entrant: Entrant, iterations: int) -> bool:
    if options.max_evals is None or is_traced(options.max_evals):
        return True
    rows = entrant.method.spec(entrant.problem.layout.n, False).rows
    return options.max_evals >= iterations * rows


def _may_mislead(problem: Problem, ripples: bool) -> bool:
    every: Any = (problem.functions.objective, *problem.functions.constraints)
    x = jax.ShapeDtypeStruct((problem.layout.n,), problem.layout.dtype)
    return any(may_step(f, x) for f in every) or (ripples and may_ripple(every[0], x))
