"""Finds NaN in the data of a fit, which would leave it with no value anywhere."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, loose_leaves
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.space import sample_points
from gdsjax._types import Flag, PyTree, UserFunction

_TRIED_POINTS = 8


def refuse_nan_in_data(residuals: PyTree, args: tuple[PyTree, ...], problem: Problem) -> int:
    """Raise if NaN in the data leaves the fit with no value.

    A function may skip its NaNs, so it is tried first. Return the evaluations that took.
    """
    objective: Any = problem.functions.objective
    data = [
        *loose_leaves(args),
        *(_read_by(residuals.fun) if problem.functions.is_blackbox else objective.operands),
    ]
    if is_traced((data, problem.space)) or not any(map(_has_nan, data)):
        return 0
    functions = problem.functions.only_objective()
    for tried, point in enumerate(sample_points(problem.space, _TRIED_POINTS).T, 1):
        with jax.ensure_compile_time_eval():
            if not np.isnan(functions.measure(point[:, None], None, 1).values[0]):
                return tried
    raise ValueError(
        "The data that residuals reads holds a NaN, so the sum of squares was NaN at every point "
        "tried. Drop those rows, or leave them out with where=, as in where=~np.isnan(data)."
    )


def has_traced_nan(problem: Problem) -> Flag:
    """Return whether data that cannot be looked at before the search holds a NaN."""
    operands = [a for a in jax.tree.leaves(problem.functions.objective) if is_traced(a)]
    found = [jnp.isnan(a).any() for a in operands if jnp.issubdtype(a.dtype, jnp.inexact)]
    return jnp.stack(found).any() if found else np.False_


def _read_by(fun: UserFunction) -> list[PyTree]:
    if not inspect.isroutine(fun):
        return loose_leaves([getattr(fun, name, ()) for name in ("args", "keywords", "__dict__")])
    try:
        seen = inspect.getclosurevars(fun)
    except (TypeError, ValueError):
        return []
    return loose_leaves([*seen.nonlocals.values(), *seen.globals.values()])


def _has_nan(data: PyTree) -> bool:
    if hasattr(data, "isna") and not isinstance(data, type) and hasattr(data, "shape"):
        return bool(np.any(data.isna().to_numpy()))
    is_float = isinstance(data, float) or (
        is_array(data) and jnp.issubdtype(data.dtype, jnp.inexact)
    )
    return is_float and bool(np.isnan(data).any())
