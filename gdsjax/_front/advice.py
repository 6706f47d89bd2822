"""What the message suggests after a plain call whose searches did not agree."""

import jax

from gdsjax._methods.adaptive import Adaptive
from gdsjax._problem.derivatives.smoothness import may_step
from gdsjax._problem.problem import Problem
from gdsjax._problem.starts import vectors
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._result import Advice, Result, Status
from gdsjax._search.stopping import LEAST_CONFIRMATIONS
from gdsjax._search.task import Task

_MANY_VARIABLES = 20
_WIDE_RANGE, _LOWEST_SHARE = 1000, 0.01


def advice_on(problem: Problem, task: Task, result: Result) -> int:
    """The flags of `Advice`."""
    cut_short = result.status in (Status.MAX_EVALS, Status.MAX_TIME, Status.INFEASIBLE)
    if not (cut_short and result.agreement and result.agreement[0] < LEAST_CONFIRMATIONS):
        return 0
    gradient, logarithm = _suits_gradients(problem, task), _suits_logarithms(problem, result)
    return Advice.GRADIENT * gradient + Advice.LOGARITHM * logarithm


def _suits_logarithms(problem: Problem, result: Result) -> bool:
    box = problem.space.box
    wide = (box.lower > 0) & (box.upper / _WIDE_RANGE >= box.lower)
    for other in (box.log, box.cell, box.tails and box.tails.where):
        wide = wide if other is None else wide & (other == 0)
    if not wide.any():
        return False
    x = vectors(problem.layout, result.minima.x, "minima")[:, :1]
    return bool((wide & (x - box.lower <= _LOWEST_SHARE * (box.upper - box.lower))).any())


def _suits_gradients(problem: Problem, task: Task) -> bool:
    plan, objective = task.plan, problem.functions.objective
    if not isinstance(plan.method, Adaptive) or plan.layout.n < _MANY_VARIABLES or plan.noisy:
        return False
    if problem.functions.is_seen or problem.space.box.cell is not None:
        return False
    x = jax.ShapeDtypeStruct((plan.layout.n,), plan.layout.dtype)
    return isinstance(objective, TracedFunction) and not may_step(objective, x)
