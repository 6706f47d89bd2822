"""The objective and the constraints, as functions of the searched variables."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from gdsjax._arrays import namespace
from gdsjax._problem import constraints as constraint_forms
from gdsjax._problem.constraints import Limits, Reading
from gdsjax._problem.cost import Cost, together
from gdsjax._problem.hosted import HostedFunction, host
from gdsjax._problem.layout import Layout
from gdsjax._problem.space import Space
from gdsjax._problem.traced import TracedFunction, UntraceableError, trace
from gdsjax._problem.wrappers import BlackBox, Noisy, require_callable

Function = TracedFunction | HostedFunction


class Measured(NamedTuple):
    values: Any  # (points,)
    constraints: Any  # (m, points), or None


class Functions(NamedTuple):
    """Empty where the caller does the evaluating."""

    objective: Any = None  # a Function
    constraints: tuple[Function, ...] = ()

    @property
    def hosted(self) -> bool:
        return any(isinstance(f, HostedFunction) for f in (self.objective, *self.constraints))

    @property
    def cost(self) -> Cost:
        return together([f.cost for f in (self.objective, *self.constraints) if f is not None])

    def measure(self, points: Any, keys: Any, block: int) -> Measured:
        """Evaluate `points`, of shape `(n, count)`. Only a noisy objective has `keys`."""
        values = evaluate(self.objective, points, keys, block)
        parts = [evaluate(constraint, points, None, block) for constraint in self.constraints]
        return Measured(values, namespace(parts).concatenate(parts) if parts else None)


def evaluate(function: Function, points: Any, keys: Any, block: int) -> Any:
    if isinstance(function, TracedFunction):
        return _compiled_call(function, points, keys, block)
    return function(points, keys, block)


# Beside a black box, a JAX function is called from Python and needs a program of its own.
_compiled_call = jax.jit(TracedFunction.__call__, static_argnums=3, inline=True)


def make_functions(
    fun: Callable[..., Any], args: tuple[Any, ...], constraints: Any, layout: Layout, space: Space
) -> tuple[Functions, Limits | None]:
    require_callable("fun", fun)
    keyed = isinstance(fun, Noisy)
    inner = fun.fun if isinstance(fun, Noisy) else fun
    objective: Function
    if isinstance(inner, BlackBox):
        objective = host("fun", inner, layout, space.constants, args)
    else:
        objective = trace("fun", inner, layout, space.constants, args, scalar=True, keyed=keyed)

    size = sum(math.prod(slot.shape) for slot in layout.slots if slot is not None)
    readings = list(constraint_forms.read(constraints, args, size))
    pairs = [(reading, _constraint(reading, layout, space)) for reading in readings]
    rows = [constraint_forms.limits(reading, f.outputs, layout.dtype) for reading, f in pairs]
    functions = Functions(objective, tuple(f for _, f in pairs if f.outputs))
    if not functions.constraints:
        return functions, None
    return functions, jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *rows)


def _constraint(reading: Reading, layout: Layout, space: Space) -> Function:
    name, fun = reading.name, reading.constraint.fun
    if not isinstance(fun, BlackBox):
        try:
            return trace(name, fun, layout, space.constants, reading.args, scalar=False)
        except UntraceableError:
            if not reading.foreign:
                raise
            fun = BlackBox(fun)
    box = space.box
    inside = namespace(box).clip(box.middle, box.lower, box.upper)
    probe = inside if space.start is None else space.start.x[:, None]
    return host(name, fun, layout, space.constants, reading.args, probe=probe)
