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
from gdsjax._methods.gradient import BFGS, Gradient
from gdsjax._methods.marquardt import Marquardt
from gdsjax._methods.sqp import Sequential
from gdsjax._methods.trust_region import Quadratic
from gdsjax._problem.derivatives.smoothness import may_ripple, may_step
from gdsjax._problem.problem import Problem, with_gradients

# Up to so many variables a poll costs little, and it sees through much that a gradient does not.
FEW_VARIABLES, FEW_WITH_CONSTRAINTS = 32, 64
LEAST_CENSUS_BUDGET = 20_000  # iterations of one lane, whose share then holds some 30 descents
LEAST_POLLS = 100  # in a budget that two methods share

_CONVERGING = Adaptive(explore=False, smooth=False, cooperate=False, trade=False, evolve=False)
_PATIENT_MARQUARDT = Marquardt(hope=1e-3)  # a descent that is cut short would shrink its basin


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
    wants_census = options.smallest_basin is not None
    if wants_census and noisy:
        raise ValueError(
            "smallest_basin cannot be used with a noisy function, since restarts cannot tell "
            "whether they have ended at the same minimum. Leave it out, and pass max_evals."
        )
    adaptive = Entrant(Adaptive(), problem)
    if problem.functions.ledger and not noisy:
        if frugal := _frugal(problem, options, file, marquardt):
            return Lineup(frugal, (adaptive,) if options.is_auto else (), False)
        marquardt = None
    wants_census |= bool(file and file.census)
    if not options.is_auto:
        named = marquardt or Entrant(options.method, problem)
        like = named if isinstance(named.method, Gradient | Marquardt) else adaptive
        return Lineup(_descents(like) if wants_census else None, (named,), True)
    few = FEW_VARIABLES if problem.limits is None else FEW_WITH_CONSTRAINTS
    is_small = marquardt is None and problem.layout.n <= few
    saved = file.methods if file else []
    # In few variables only a census has a use for the gradient, and SQP does better without it.
    is_unused = suits_sqp(*adaptive, False) or not (
        wants_census or _affords(options, LEAST_CENSUS_BUDGET)
    )
    hopping = None if noisy or (is_small and is_unused) else marquardt or _by_gradient(problem)
    poll = adaptive.method.spec(problem.layout.n, False).rows
    affords = _affords(options, LEAST_CENSUS_BUDGET * (1 if hopping else poll))
    has_census = wants_census or (affords and not (noisy or saved))
    census = _descents(hopping or adaptive) if has_census else None
    if saved:
        return Lineup(census, tuple(_saved(name, problem, marquardt) for name in saved), False)
    if hopping is None or is_small:
        return Lineup(census, (adaptive,), False)
    # Where polls are dear, they are ruled out unless the trace holds what might mislead a descent.
    are_cheap = has_census and marquardt is None and problem.layout.n <= DENSE_LIMIT
    may_help = are_cheap or _may_mislead(problem, ripples=marquardt is None)
    polls = may_help and _affords(options, LEAST_POLLS * poll)
    return Lineup(census, (hopping, adaptive) if polls else (hopping,), False)


def _frugal(
    problem: Problem, options: Options, file: Checkpoint | None, marquardt: Entrant | None
) -> Entrant | None:
    """Return the descents for a black box's fit, or for a budget that affords no other census."""
    n, own = problem.layout.n, marquardt or Entrant(Quadratic(), problem)  # type: ignore[arg-type]
    if not options.is_auto:
        return marquardt
    if file and file.methods:
        return own if file.census == type(own.method).__name__ else None
    is_scarce = not _affords(options, LEAST_CENSUS_BUDGET * Adaptive().spec(n, False).rows)
    suits = is_scarce and options.smallest_basin is None and n <= FEW_VARIABLES
    return own if suits or marquardt else None


def _saved(name: str, problem: Problem, marquardt: Entrant | None) -> Entrant:
    """Return the method that a checkpoint names. If it does not suit, the file is then refused."""
    if name == Gradient.__name__:
        return _by_gradient(problem) or Entrant(Adaptive(), problem)
    if name == Marquardt.__name__ and marquardt is not None:
        return marquardt
    return Entrant(GDS() if name == GDS.__name__ else Adaptive(), problem)


def _by_gradient(problem: Problem) -> Entrant | None:
    functions = problem.functions
    if not (functions.is_seen or any(functions.guards)) and problem.space.box.cell is None:
        with contextlib.suppress(TypeError):  # JAX cannot differentiate it
            return Entrant(Gradient(), with_gradients(problem))
    return None


def _descents(learner: Entrant) -> Entrant:
    """Return the plain descents that go with a method."""
    if isinstance(learner.method, Gradient):
        return learner._replace(method=BFGS())
    if isinstance(learner.method, Adaptive):
        return learner._replace(method=Sequential() if suits_sqp(*learner, False) else _CONVERGING)
    return learner._replace(method=_PATIENT_MARQUARDT)


def _affords(options: Options, evaluations: int) -> bool:
    budget = options.max_evals
    return budget is None or is_traced(budget) or budget >= evaluations


def _may_mislead(problem: Problem, ripples: bool) -> bool:
    every: Any = (problem.functions.objective, *problem.functions.constraints)
    x = jax.ShapeDtypeStruct((problem.layout.n,), problem.layout.dtype)
    return any(may_step(f, x) for f in every) or (ripples and may_ripple(every[0], x))
