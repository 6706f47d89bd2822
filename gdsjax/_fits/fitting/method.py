"""Marquardt's method for a fit, which leads to it many times sooner than any other."""

import dataclasses
from typing import Any

import jax

from gdsjax._front.choice import Entrant
from gdsjax._methods.marquardt import MOST_VARIABLES, Marquardt
from gdsjax._methods.trust_region import InterpolatingMarquardt
from gdsjax._problem.derivatives.jacobian import local_model, with_normals
from gdsjax._problem.problem import Problem
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._problem.variables.space import is_one_point


def by_marquardt(
    problem: Problem, vector: TracedFunction | None, named: bool, is_saved: bool
) -> Entrant | None:
    """Return the method with what it needs, or None if it does not suit the fit.

    The objective is the plain sum of squares of `vector`, which is None for a black box.
    """
    space, functions = problem.space, problem.functions
    if is_one_point(space) or (problem.layout.n > MOST_VARIABLES and not (named or is_saved)):
        return None
    x = jax.ShapeDtypeStruct((problem.layout.n,), problem.layout.dtype)
    constraints: Any = functions.constraints
    if vector is None:
        return Entrant(InterpolatingMarquardt(), problem)  # type: ignore[arg-type]
    if functions.hosted:
        need = "constraints that are written with jax.numpy, as the residuals are"
    elif space.box.cell is not None or any(functions.guards):
        need = "real variables, and no constraint with keep_feasible"
    else:
        model, normals = local_model(vector, x), [with_normals(c, x) for c in constraints]
        if model is not None and None not in normals:
            functions = dataclasses.replace(
                functions, local_model=model, normals=tuple(filter(None, normals))
            )
            return Entrant(Marquardt(), problem._replace(functions=functions))
        need = "functions that JAX can differentiate in forward mode"
    if named:
        raise ValueError(f"method is 'marquardt', which needs {need}. Leave method out.")
    return None
