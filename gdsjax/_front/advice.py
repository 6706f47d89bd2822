"""What the message suggests."""

import dataclasses

import numpy as np

from gdsjax._arrays import is_traced, namespace, without_gradient
from gdsjax._problem.precision import ENABLE_X64
from gdsjax._problem.problem import Problem
from gdsjax._problem.variables.starts import best_vector, vectors
from gdsjax._result import Advice, Result, Status
from gdsjax._search.stopping import LEAST_CONFIRMATIONS
from gdsjax._warnings import warn

_COARSE_VALUE = 2**19  # from here on, float32 has steps of 1/16 or more
_NEAR_ZERO = 1e-3  # of the first values. Such a minimum is large only by its scale
_ORDINARY, _FEW_STEPS = 0.1, 100  # a size that a range should resolve; and what is near zero
_WIDE_RANGE, _LOWEST_SHARE = 1000, 0.01


def advice_on(problem: Problem, result: Result) -> int:
    """Return the flags of `Advice`."""
    cut_short = result.status in (Status.MAX_EVALS, Status.MAX_TIME, Status.INFEASIBLE)
    if not (cut_short and result.agreement and result.agreement[0] < LEAST_CONFIRMATIONS):
        return 0
    return Advice.LOGARITHM * _suits_logarithms(problem, result)


def with_rounding_noted(result: Result) -> Result:
    """Flag a minimum so large that float32 hides differences which matter to a likelihood."""
    if result.fun.dtype != np.float32:
        return result
    fun, history = without_gradient((result.fun, result.history.fun))
    xp = namespace(fun, history)
    fun, history = xp.abs(xp.asarray(fun)), xp.abs(xp.asarray(history))
    first = xp.where(history < np.inf, history, 0).max()
    hidden = (fun >= _COARSE_VALUE) & (fun < np.inf) & (fun > _NEAR_ZERO * first)
    hidden &= result.status != Status.UNBOUNDED.value
    if not is_traced(hidden) and hidden:
        warn(
            f"fun is about {fun:.2g} at its minimum, where float32 hides differences of "
            f"{np.spacing(fun):.1g}. Subtract a constant from each of its terms, or for float64 "
            f"{ENABLE_X64}."
        )
    flag = hidden.astype(np.int32) * Advice.FLOAT64.value
    return dataclasses.replace(result, advice=result.advice | (flag if xp is not np else int(flag)))


def with_range_noted(problem: Problem, result: Result) -> Result:
    """Flag a result near zero in a huge range, which has not been searched on a finer scale."""
    box = problem.space.box
    if is_traced(box):
        return result
    step = 2 * np.finfo(box.half.dtype).eps * np.asarray(box.half[:, 0])
    if not (is_coarse := step > _ORDINARY).any():
        return result
    x = best_vector(problem.layout, without_gradient(result))
    flag = (is_coarse & (namespace(x).abs(x) / _FEW_STEPS < step)).any().astype(
        np.int32
    ) * Advice.HUGE_RANGE.value
    return dataclasses.replace(
        result, advice=result.advice | (flag if is_traced(flag) else int(flag))
    )


def _suits_logarithms(problem: Problem, result: Result) -> bool:
    box = problem.space.box
    wide = (box.lower > 0) & (box.upper / _WIDE_RANGE >= box.lower)
    for other in (box.log, box.cell, box.tails and box.tails.where):
        wide = wide if other is None else wide & (other == 0)
    if not wide.any():
        return False
    x = vectors(problem.layout, result.minima.x, "minima")[:, :1]
    return bool((wide & (x - box.lower <= _LOWEST_SHARE * (box.upper - box.lower))).any())
