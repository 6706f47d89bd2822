"""`method="auto"`: chooses between the adaptive and the gradient method, from the call alone."""

from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced
from gdsjax._front.call import Call
from gdsjax._host.programs import under_transformation
from gdsjax._methods.adaptive.frame import DENSE_LIMIT
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.derivatives import smoothness
from gdsjax._problem.derivatives.smoothness import may_kink, may_ripple, may_step
from gdsjax._problem.problem import Problem, with_gradients

# Up to so many variables a poll costs little, and it sees through much that a gradient does not.
FEW_VARIABLES, FEW_WITH_CONSTRAINTS = 32, 64


def with_saved_method(call: Call) -> Call:
    """Go on with the method that a checkpoint holds, if there is one."""
    saved = call.file and call.file.method
    if saved == Gradient.__name__ and _has_gradients(call):
        return _by_gradient(call, with_gradients(call.problem))
    if saved == GDS.__name__:
        return call._replace(options=call.options._replace(method=GDS()))
    return call


def with_chosen_method(call: Call) -> Call:
    """Give the call the gradient method if it has many variables, and gradients that are of use."""
    problem = call.problem
    if call.file and call.file.method:
        return with_saved_method(call)
    few = FEW_VARIABLES if problem.limits is None else FEW_WITH_CONSTRAINTS
    if problem.layout.n <= few or call.options.restarts is not None or not _has_gradients(call):
        return call
    try:
        differentiated = with_gradients(problem)
    except TypeError:  # JAX cannot differentiate it
        return call
    return _by_gradient(call, differentiated) if _is_smooth(problem, differentiated) else call


def _has_gradients(call: Call) -> bool:
    return not (call.noisy or call.problem.functions.hosted) and call.problem.space.box.cell is None


def _by_gradient(call: Call, problem: Problem) -> Call:
    return call._replace(problem=problem, options=call.options._replace(method=Gradient()))


def _is_smooth(problem: Problem, differentiated: Problem) -> bool:
    """Return whether the gradient describes the objective, by its trace and by samples."""
    functions, space, n = problem.functions, problem.space, problem.layout.n
    objective: Any = functions.objective
    x = jax.ShapeDtypeStruct((n,), problem.layout.dtype)
    if functions.is_seen or any(functions.guards):  # the user could tell that it was sampled
        return False
    if any(may_step(constraint, x) for constraint in functions.constraints):  # type: ignore[arg-type]
        return False
    # With more variables the adaptive method learns too little to follow a kink any better.
    kinks, ripples = n <= DENSE_LIMIT and may_kink(objective, x), may_ripple(objective, x)
    if under_transformation(functions) or is_traced(space):
        return not (kinks or ripples or may_step(objective, x))
    with_slope: Any = differentiated.functions.objective

    def linearised(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = with_slope.all([point[:, None]], 1)
        return np.asarray(value, np.float64), np.asarray(gradient, np.float64).T

    return (
        smoothness.is_continuous(linearised, space)
        and not (ripples and smoothness.has_ripples(linearised, space))
        and not (kinks and smoothness.has_kink(linearised, space))
    )
