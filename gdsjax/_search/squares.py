"""A fit's local model, in the unit box's terms."""

import jax
import jax.numpy as jnp

from gdsjax._methods.base import HALF_WIDTH, UnitFitModel
from gdsjax._problem.functions.evaluate import FitModel
from gdsjax._problem.variables.unit_box import Box
from gdsjax._types import Array


def lengths(box: Box, points: Array) -> Array:
    """Return each variable's unit for the Jacobian, in which that cannot overflow."""
    spans = jnp.minimum(jax.vmap(box.span, 1, 1)(points), jnp.finfo(points.dtype).max)
    return jnp.where(spans > 0, spans, 0)


def in_unit_terms(box: Box, model: FitModel, points: Array, unit: Array) -> UnitFitModel:
    """Rescale a fit's local model to the unit box.

    `model` is that at `points`, which are `unit` in the user's terms.
    """
    if box.log is None and box.tails is None:
        return UnitFitModel(*model, lambda u: (-HALF_WIDTH - u, HALF_WIDTH - u), jnp.add)

    def rate(unit: Array) -> Array:
        return box.in_unit_terms(jnp.ones_like(unit), unit)

    def room(unit: Array) -> tuple[Array, Array]:
        x = box.place(unit)
        return (box.lower - x) / rate(unit), (box.upper - x) / rate(unit)

    def moved(unit: Array, step: Array) -> Array:
        x = jnp.clip(box.place(unit) + rate(unit) * step, box.lower, box.upper)
        return jnp.where(step == 0, unit, box.unit(x))

    taken = lengths(box, points)
    ratio = jnp.where(taken > 0, rate(unit) / taken, 0)
    hessian = model.hessian * ratio[None] * ratio[:, None]
    marks = model.marks * jnp.where(taken > 0, box.half / taken, 0)
    return UnitFitModel(model.gradient * ratio, hessian, marks, model.pattern, room, moved)
