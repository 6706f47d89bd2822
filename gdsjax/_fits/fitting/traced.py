"""Residuals that are written in JAX. They are traced once, and all else is derived from that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from gdsjax._arrays import is_traced, without_gradient
from gdsjax._fits.fitting.residuals import flattened
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._jax import Jaxpr, on_device
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.derivatives.linearisation import Linearisation, linearised, measured
from gdsjax._problem.tracing.code import abstract, derived, keeping_types
from gdsjax._problem.tracing.function import Trace, TracedFunction, trace
from gdsjax._problem.variables.layout import Constants, Layout
from gdsjax._types import Array, PyTree, Unchecked, UserFunction

Step = Callable[[Array, Weighting], Array]


class FittedResiduals(NamedTuple):
    """What the errors need. It is a pytree, so one program serves every fit of this form."""

    weighted: TracedFunction  # masked, and divided by sigma
    raw: TracedFunction | None  # None if it is the same

    def at_the_fit(self, site: BoundedPoint) -> tuple[PyTree, Linearisation]:
        """Return the raw residuals as a vector, and the weighted ones with their Jacobian."""
        linear = linearised(self.weighted, site)
        if self.raw is None:
            return linear.values, linear
        return measured(self.raw, site.x[:, None])[:, 0], linear

    def elsewhere(self, points: Array) -> Array:
        """Return the weighted residuals at other points."""
        return measured(self.weighted, points)


class TracedResiduals(NamedTuple):
    flat: Trace  # as the function returns them, in one vector
    shapes: PyTree  # of what it returns
    weighting: Weighting
    x: jax.ShapeDtypeStruct

    @property
    def vector(self) -> TracedFunction:
        """Return the residuals whose plain sum of squares is the objective."""
        return self._weighted(self.weighting)

    @property
    def objective(self) -> Trace:
        return self.flat._replace(
            function=self._then(_total, self.weighting),
            original=Partial(_original, self.flat.original, self.weighting),
            boolean=False,
        )

    @property
    def after_the_search(self) -> "FittedResiduals":
        weighted = self._weighted(self.weighting.without_loss())
        raw = self.flat.function if self.weighting.is_per_residual else None
        return without_gradient(FittedResiduals(weighted, raw))

    def _weighted(self, weighting: Weighting) -> TracedFunction:
        return self.flat.function if weighting.is_plain else self._then(_vector, weighting)

    def _then(self, step: Step, weighting: Weighting) -> TracedFunction:
        """Apply `step` to the residuals. The weights are operands, so new ones compile nothing."""
        code, own = self.flat.function.code, self.flat.function.operands
        weights, structure = jax.tree.flatten(weighting)
        operands = [*own, *weights]

        def at(x: Array, *given: Unchecked) -> list[Array]:
            flat = code.at(x, *given[: len(own)])[0]
            return [step(flat, jax.tree.unflatten(structure, given[len(own) :]))]

        def make() -> Jaxpr:
            types = [*map(abstract, operands)]
            with keeping_types(self.flat.has_64_bits):
                return jax.make_jaxpr(at)(self.x, *types)

        return TracedFunction(operands, derived((code, step, structure), make))


def traced_residuals(
    residuals: UserFunction,
    weighting: Weighting,
    layout: Layout,
    constants: Constants,
    args: tuple[PyTree, ...],
) -> TracedResiduals:
    shapes = []

    def flat(*arguments: PyTree) -> PyTree:
        returned = residuals(*arguments)
        vector = flattened(returned, jnp)
        shapes.append(jax.tree.map(lambda leaf: jax.typeof(jnp.asarray(leaf)), returned))
        return vector

    traced = trace("residuals", flat, layout, constants, args, scalar=False)
    x = jax.ShapeDtypeStruct((layout.n,), layout.dtype)
    return TracedResiduals(traced, shapes[0], weighting.matched(shapes[0], layout.dtype), x)


def _vector(flat: Array, weighting: Weighting) -> Array:
    return weighting.applied(flat, jnp)


def _total(flat: Array, weighting: Weighting) -> Array:
    return (_vector(flat, weighting) ** 2).sum()


def _original(flat: Partial, weighting: Weighting, x: Array) -> Array:
    return _total(flat(x), weighting)


def unflattened(vector: Array, shapes: PyTree) -> PyTree:
    """Undo `flattened`, and return JAX's arrays."""
    taken = 0

    def take(shape: tuple[int, ...]) -> PyTree:
        nonlocal taken
        taken += math.prod(shape)
        return vector[taken - math.prod(shape) : taken].reshape(shape)

    def leaf(kind: PyTree) -> PyTree:
        array = take(kind.shape).astype(kind.dtype)
        if jnp.issubdtype(kind.dtype, jnp.complexfloating):
            array = array + 1j * take(kind.shape).astype(kind.dtype)
        return array if is_traced(array) else on_device(array)

    return jax.tree.map(leaf, shapes)
