"""The Jacobian of a function of the searched variables, checked against the function itself."""

import functools
from typing import NamedTuple

import numpy as np
from jax import lax

from gdsjax._arrays import is_traced, length, namespace, switch
from gdsjax._problem.derivatives.differences import BoundedPoint, Jacobian, differences
from gdsjax._problem.derivatives.jacobian import with_jacobian
from gdsjax._problem.functions.evaluate import Function, assemble
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._types import Array, PyTree

_ROUNDINGS = 10  # in a derivative
_MISMATCH = 1e-2  # between the change that JAX's derivatives predict and the one that is found
_LONGEST_CHECK = 1e-2  # of the range
_AGREEMENT = 3  # errors of the differences, within which JAX's column stands
_BLOCK = 1024


class Linearisation(NamedTuple):
    """A function at a site. In a plain call the arrays are NumPy's, in float64."""

    values: Array
    jacobian: Jacobian


def linearised(function: Function, site: BoundedPoint) -> Linearisation:
    """Find the Jacobian at the fit.

    By JAX's derivatives where they are finite and predict a change, and else by differences.
    """
    eps = float(np.finfo(site.x.dtype).eps)
    if isinstance(function, TracedFunction) and (forward := with_jacobian(function, site.x)):
        return _checked(function, forward, site, eps)
    values = _widened(measured(function, site.x[:, None]))[:, 0]
    measure = functools.partial(measured, function)
    return Linearisation(values, differences(measure, site, values, site.movable, eps))


def measured(function: Function, points: Array) -> Array:
    """Evaluate a function at some points.

    A plain call takes a JAX function's one by one, so that one program serves.
    """
    if not isinstance(function, TracedFunction):
        return assemble(None, [function], [None]).measure(points, None, _BLOCK).constraints
    if is_traced((function, points)):
        return function(points, None, 1)
    return np.hstack([function(point[:, None], None, 1) for point in points.T])


def _widened(array: Array) -> Array:
    return array if is_traced(array) else np.asarray(array, np.float64)


def _checked(
    function: TracedFunction, forward: TracedFunction, site: BoundedPoint, eps: float
) -> Linearisation:
    def at(x: Array) -> tuple[Array, Array]:
        values, columns = map(_widened, forward.all([x[:, None], site.size[:, None]], 1))
        return values[:, 0], namespace(columns).where(site.movable[None], columns[..., 0], 0)

    values, columns = at(site.x)
    xp, lengths = namespace(site, values), length(columns)
    # About one standard error, since that is the distance which the Jacobian must describe.
    share = xp.fmax(length(values) / len(values) ** 0.5 / lengths, eps ** (1 / 3))
    longest = xp.minimum(_LONGEST_CHECK * site.span, site.longest_step)
    step = xp.minimum(share * site.size, longest).astype(site.x.dtype)
    nearby = site.x + xp.where(site.movable, site.inwards(step), 0)
    moves = (nearby - site.x) / site.size
    there, columns_there = at(nearby)
    predicted = ((columns / 2 + columns_there / 2) * moves[None]).sum(1)
    faithful = length(there - values - predicted) <= _MISMATCH * length(lengths * moves)
    doubted = site.movable & ~(faithful & (lengths > 0))
    own = Jacobian(columns, xp.full_like(lengths, _ROUNDINGS * eps))

    def mended(
        function: TracedFunction, site: BoundedPoint, values: Array, own: PyTree, doubted: Array
    ) -> PyTree:
        found = differences(functools.partial(measured, function), site, values, doubted, eps)
        room = _AGREEMENT * found.errors * length(found.columns)
        stands = ~doubted | (length(own.columns - found.columns) <= room)
        return Jacobian(
            xp.where(stands[None], own.columns, found.columns),
            xp.where(stands, own.errors, found.errors),
        )

    operands = (function, site, values, own, doubted)
    if not is_traced(doubted):
        return Linearisation(values, mended(*operands) if doubted.any() else own)
    needed = lax.convert_element_type(doubted.any(), np.int32)
    return Linearisation(values, switch(needed, (lambda *given: given[3], mended), *operands))
