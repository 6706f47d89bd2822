"""Chooses the method of a fit for which the user has named none.

The Jacobian leads to a fit many times sooner, but is blind to residuals that step. So it is used if
the trace holds no operation that could step, or if a search for a step finds none.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gdsjax._arrays import is_traced
from gdsjax._front.call import Call
from gdsjax._host.programs import under_transformation
from gdsjax._methods.marquardt import MOST_VARIABLES, Marquardt
from gdsjax._problem.derivatives.jacobian import local_model, with_jacobian, with_normals
from gdsjax._problem.derivatives.smoothness import may_step
from gdsjax._problem.space import Space, is_one_point, sample_points
from gdsjax._problem.tracing.function import TracedFunction

_SEGMENTS, _MOST_SAMPLES = 4, 32
_SEGMENT_SHARE = 0.15  # of the way to another random point
_HALVINGS = 14
# What the derivatives may leave unexplained: of a part's own change, and of the whole segment's.
_OF_THE_PART, _OF_THE_SEGMENT = 0.1, 1e-3

Sample = tuple[Any, Any, Any]  # a point, its residuals and their Jacobian


def with_method(call: Call, vector: TracedFunction | None) -> Call:
    """Choose the fit's method, and give the call what that method needs.

    The objective is the plain sum of squares of `vector`, which is None for a black box.
    """
    problem, saved = call.problem, call.file and call.file.method
    space, layout = problem.space, problem.layout
    if vector is None or saved not in (None, Marquardt.__name__) or is_one_point(space):
        return call
    functions = problem.functions
    if functions.hosted or any(functions.guards) or space.box.cell is not None:
        return call
    if layout.n > MOST_VARIABLES:
        return call
    x = jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    constraints: Any = functions.constraints
    if not saved and any(may_step(constraint, x) for constraint in constraints):
        return call
    if not saved and may_step(vector, x) and not _seems_continuous(vector, space):
        return call
    model, normals = local_model(vector, x), [with_normals(c, x) for c in constraints]
    if model is None or None in normals:
        return call
    functions = dataclasses.replace(
        functions, local_model=model, normals=tuple(filter(None, normals))
    )
    return call._replace(
        problem=problem._replace(functions=functions),
        options=call.options._replace(method=Marquardt()),
    )


def _seems_continuous(vector: TracedFunction, space: Space) -> bool:
    """Whether every variable has a derivative somewhere, and some segments show no step."""
    if under_transformation(vector) or is_traced(space) or vector.cost.calls_back:
        return False
    points: Any = sample_points(space, _MOST_SAMPLES, with_start=False).T
    if (forward := with_jacobian(vector, points[0])) is None:
        return False
    sizes = space.box.span(points[0])

    def sample(x: Any) -> Sample:
        outputs = forward.all([x[:, None], sizes[:, None]], 1)
        values, columns = (np.asarray(output, np.float64)[..., 0] for output in outputs)
        return x, values, np.where(np.isfinite(columns), columns / sizes, 0)

    saw_gradient, segments = np.asarray(sizes == 0), 0
    with np.errstate(all="ignore"):
        for here, there in zip(points[::2], points[1::2], strict=True):
            ends = sample(here), sample(here + _SEGMENT_SHARE * (there - here))
            if np.isfinite([end[1] for end in ends]).all():
                if _has_step(sample, *ends):
                    return False
                saw_gradient, segments = saw_gradient | ends[0][2].any(0), segments + 1
            if segments >= _SEGMENTS and saw_gradient.all():
                return True
    return False


def _has_step(sample: Callable[[np.ndarray], Sample], low: Sample, high: Sample) -> bool:
    """Whether the residuals jump along a segment.

    Follow the half whose change the derivatives explain less. Only a step survives that.
    """
    whole = np.abs(high[1] - low[1]).max()
    for _ in range(_HALVINGS):
        part = np.abs(high[1] - low[1]).max()
        if _unexplained(low, high) <= min(_OF_THE_PART * part, _OF_THE_SEGMENT * whole):
            return False
        middle = sample(low[0] / 2 + high[0] / 2)
        low, high = max((low, middle), (middle, high), key=lambda half: _unexplained(*half))
    return True


def _unexplained(low: Sample, high: Sample) -> float:
    predicted = (low[2] + high[2]) @ (high[0] - low[0]) / 2
    return float(np.abs(high[1] - low[1] - predicted).max())
