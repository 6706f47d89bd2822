"""Chooses the method of a fit for which the user has named none.

The Jacobian leads to a fit many times sooner, but is blind to residuals that step. So it is used if
the trace holds no operation that could step, or if a search for a step finds none.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced
from gdsjax._front.call import Call
from gdsjax._front.choice import with_chosen_method, with_saved_method
from gdsjax._host.programs import under_transformation
from gdsjax._methods.marquardt import MOST_VARIABLES, Marquardt
from gdsjax._problem.derivatives import smoothness
from gdsjax._problem.derivatives.jacobian import local_model, with_jacobian, with_normals
from gdsjax._problem.derivatives.smoothness import may_step
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._problem.variables.space import Space, is_one_point, sample_points
from gdsjax._types import PyTree


def with_method(call: Call, vector: TracedFunction | None, named: bool) -> Call:
    """Give the fit Marquardt's method if that suits it, or if the user has `named` it.

    The objective is the plain sum of squares of `vector`, which is None for a black box.
    """
    problem, saved = call.problem, call.file and call.file.method
    space, functions = problem.space, problem.functions
    if is_one_point(space) or (not named and saved not in (None, Marquardt.__name__)):
        return with_saved_method(call)
    x = jax.ShapeDtypeStruct((problem.layout.n,), problem.layout.dtype)
    constraints: Any = functions.constraints
    if vector is None or functions.hosted:
        return _refused(call, named, "the residuals and constraints to be written with jax.numpy")
    if space.box.cell is not None or any(functions.guards):
        return _refused(call, named, "real variables, and no constraint with keep_feasible")
    if not (saved or named):
        if problem.layout.n > MOST_VARIABLES:
            return with_chosen_method(call)
        if any(may_step(constraint, x) for constraint in constraints):
            return call
        if may_step(vector, x) and not _seems_continuous(vector, space):
            return call
    model, normals = local_model(vector, x), [with_normals(c, x) for c in constraints]
    if model is None or None in normals:
        return _refused(call, named, "functions that JAX can differentiate in forward mode")
    functions = dataclasses.replace(
        functions, local_model=model, normals=tuple(filter(None, normals))
    )
    return call._replace(
        problem=problem._replace(functions=functions),
        options=call.options._replace(method=Marquardt()),
    )


def _refused(call: Call, named: bool, need: str) -> Call:
    if named:
        raise ValueError(f"method is 'marquardt', which needs {need}. Leave method out.")
    return call


def _seems_continuous(vector: TracedFunction, space: Space) -> bool:
    if under_transformation(vector) or is_traced(space) or vector.cost.calls_back:
        return False
    first = sample_points(space, 1, with_start=False)[:, 0]
    if (forward := with_jacobian(vector, first)) is None:
        return False
    sizes = space.box.span(first)

    def linearised(x: PyTree) -> PyTree:
        outputs = forward.all([x[:, None], sizes[:, None]], 1)
        values, columns = (np.asarray(output, np.float64)[..., 0] for output in outputs)
        return values, columns / sizes

    return smoothness.is_continuous(linearised, space)
