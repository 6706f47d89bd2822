"""Whether a function's derivatives describe it: by its trace, and by samples along lines."""

import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._jax import Jaxpr, Var, inner_jaxprs, jaxpr_and_consts
from gdsjax._problem.tracing.code import Code, abstract, or_else
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._problem.variables.space import Space, sample_points
from gdsjax._types import PyTree, Unchecked

_STEPS = frozenset("lt le gt ge floor ceil round sign rem argmin argmax stop_gradient".split())  # noqa: SIM905
_KINKS = frozenset("abs max min reduce_max reduce_min clamp sort cummax cummin".split())  # noqa: SIM905
_WAVES = frozenset({"sin", "cos", "tan"})
_known: weakref.WeakKeyDictionary[Code, frozenset[str]] = weakref.WeakKeyDictionary()

Linearised = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a point to its values, and their Jacobian as `(values, n)`."""

_SEGMENTS, _MOST_SAMPLES = 4, 32
_SEGMENT_SHARE = 0.15  # of the way to another random point
_HALVINGS = 14
# What the derivatives may leave unexplained: of a part's own change, and of the whole segment's.
_OF_THE_PART, _OF_THE_SEGMENT = 0.1, 1e-3
_RIPPLE_SAMPLES, _RIPPLES = 48, 6  # turns of a derivative on a way across the box
_KINK_HALVINGS, _KINK_KEPT = 10, 0.5


def may_step(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    """Return whether x reaches an operation whose result can jump, unseen by derivatives."""
    return bool(_operations_on_x(function, x) & _STEPS)


def may_kink(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    return bool(_operations_on_x(function, x) & (_KINKS | _STEPS))


def may_ripple(function: TracedFunction, x: jax.ShapeDtypeStruct) -> bool:
    return bool(_operations_on_x(function, x) & _WAVES)


def _operations_on_x(function: TracedFunction, x: jax.ShapeDtypeStruct) -> frozenset[str]:
    code, operands = function.code, function.operands

    def read() -> frozenset[str]:
        closed = jax.make_jaxpr(code.at)(x, *map(abstract, operands))
        return frozenset(_reached(closed, [True] + [False] * len(operands)))

    if code not in _known:
        _known[code] = or_else(read, _STEPS | _KINKS | _WAVES)
    return _known[code]


def _reached(closed: Jaxpr, varying_inputs: list[bool]) -> Iterator[str]:
    """Name the operations on floats that depend on these inputs."""
    jaxpr = jaxpr_and_consts(closed)[0]
    varying = {v for v, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if not any(isinstance(v, Var) and v in varying for v in equation.invars):
            continue
        floats = [v for v in equation.outvars if _is_float(v)]
        varying.update(floats)
        yield "floor" if name == "convert_element_type" and not floats else name
        for inner in inner_jaxprs(equation):
            # What a loop carries may come to depend on x, so every float of a body counts.
            yield from _reached(inner, [*map(_is_float, jaxpr_and_consts(inner)[0].invars)])


def _is_float(variable: Unchecked) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.inexact))


class _Sample(NamedTuple):
    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray


def is_continuous(linearised: Linearised, space: Space) -> bool:
    """Return whether every variable has a derivative somewhere, and no segment shows a step."""
    points = sample_points(space, _MOST_SAMPLES, with_start=False).T
    has_slope, segments = np.asarray(space.box.half[:, 0] == 0), 0
    with np.errstate(all="ignore"):
        for here, there in zip(points[::2], points[1::2], strict=True):
            ends = [_sample(linearised, x) for x in (here, here + _SEGMENT_SHARE * (there - here))]
            if np.isfinite([end.values for end in ends]).all():
                if _has_step(linearised, *ends):
                    return False
                has_slope, segments = has_slope | ends[0].jacobian.any(0), segments + 1
            if segments >= _SEGMENTS and has_slope.all():
                return True
    return False


def has_ripples(linearised: Linearised, space: Space) -> bool:
    """Return whether most derivatives go up and down many times on a way across the box."""
    points = sample_points(space, _MOST_SAMPLES, with_start=False)
    # Each variable runs between the farthest of its samples, and every other one runs backwards.
    ends = np.stack([points.min(1), points.max(1)])
    first, last = np.where(points[:, 0] < points[:, 1], ends, ends[::-1])
    # Uneven steps, since even ones could fall in time with the ripples.
    shares = np.sort(np.random.RandomState(0).uniform(size=_RIPPLE_SAMPLES)).astype(points.dtype)
    slopes = [_sample(linearised, first + share * (last - first)).jacobian[0] for share in shares]
    rises = np.sign(np.diff(slopes, axis=0))
    return bool(np.median((rises[1:] * rises[:-1] < 0).sum(0)) >= _RIPPLES)


def has_kink(linearised: Linearised, space: Space) -> bool:
    """Return whether the gradient jumps, on the box's diagonal or between two random points.

    Follow the half in which it changes more. Only a jump does not shrink with the segment.
    """
    points = sample_points(space, _MOST_SAMPLES, with_start=False)
    sizes = space.box.span(points[:, 0])

    def change(ends: PyTree) -> float:
        return float(np.abs((ends[1].jacobian - ends[0].jacobian) * sizes).max())

    for pair in ((points.min(1), points.max(1)), points.T[:2]):
        ends, changes = [_sample(linearised, x) for x in pair], []
        for _ in range(_KINK_HALVINGS):
            middle = _sample(linearised, ends[0].x / 2 + ends[1].x / 2)
            ends = max([ends[0], middle], [middle, ends[1]], key=change)
            changes.append(change(ends))
        if changes[-1] > _KINK_KEPT * changes[-4]:
            return True
    return False


def _sample(linearised: Linearised, x: np.ndarray) -> _Sample:
    values, jacobian = linearised(x)
    return _Sample(x, values, np.where(np.isfinite(jacobian), jacobian, 0))


def _has_step(linearised: Linearised, low: _Sample, high: _Sample) -> bool:
    """Return whether the values jump along a segment.

    Follow the half whose change the derivatives explain less. Only a step survives that.
    """
    whole = np.abs(high.values - low.values).max()
    for _ in range(_HALVINGS):
        part = np.abs(high.values - low.values).max()
        rounding = float(np.finfo(low.x.dtype).eps) * np.abs(low.values).max()
        if _unexplained(low, high) <= min(_OF_THE_PART * part, _OF_THE_SEGMENT * whole) + rounding:
            return False
        middle = _sample(linearised, low.x / 2 + high.x / 2)
        low, high = max((low, middle), (middle, high), key=lambda half: _unexplained(*half))
    return True


def _unexplained(low: _Sample, high: _Sample) -> float:
    predicted = (low.jacobian + high.jacobian) @ (high.x - low.x) / 2
    return float(np.abs(high.values - low.values - predicted).max())
