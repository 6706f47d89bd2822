"""Evaluates an iteration's points, and puts what is found into the method's terms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._methods.base import HALF_WIDTH, Derivatives, Evaluations, Standing, UnitFitModel
from gdsjax._problem.derivatives import differences
from gdsjax._problem.functions.evaluate import FitModel, Measured
from gdsjax._problem.variables.unit_box import Box
from gdsjax._search import lagrangian, noise
from gdsjax._search.island import Island
from gdsjax._search.lagrangian import Penalty
from gdsjax._search.record import Record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree


class Batch(NamedTuple):
    points: Array  # (n, rows * lanes), in the user's coordinates
    keys: Array | None  # (2, rows * lanes), for a noisy objective
    penalty: Penalty | None = None  # for the gradient of each lane's merit


def measure(task: Task, batch: Batch) -> Measured:
    """Evaluate a batch, with the derivatives that the method wants."""
    functions, box, block = task.functions, task.space.box, task.plan.block
    if functions.local_model is not None:
        lengths, sides = _lengths(box, batch.points), differences.central_sides(box, batch.points)
        inputs = [batch.points, lengths, *sides]
        values, *model = functions.local_model.all(inputs, block)
        measured = Measured(values, None, model=FitModel(*model))
        return _with_penalty_model(task, batch, inputs, measured) if functions.normals else measured
    measured = functions.measure(batch.points, batch.keys, block)
    return _with_merit_gradients(task, batch, measured) if task.plan.gradients else measured


def _with_penalty_model(task: Task, batch: Batch, inputs: list[PyTree], fit: Measured) -> Measured:
    """Add each lane's penalty to a fit's local model. It is a sum of squares too."""
    assert batch.penalty is not None
    assert task.limits is not None
    assert fit.model is not None
    values, rows = zip(
        *(f.all(inputs, task.plan.block) for f in task.functions.normals), strict=True
    )
    constraints, normals = jnp.concatenate(values), jnp.concatenate(rows, 1)
    forces = lagrangian.forces(batch.penalty, task.limits, constraints[:, None])[:, 0]
    stiffness = lagrangian.stiffness(batch.penalty) / batch.penalty.scales
    weighted = normals * jnp.where(forces == 0, 0, stiffness / 2)[None]
    model = fit.model._replace(
        gradient=fit.model.gradient + (normals * forces[None]).sum(1) / 2,
        hessian=fit.model.hessian + (weighted[:, None] * normals[None]).sum(2),
    )
    return Measured(fit.values, constraints, model=model)


def _with_merit_gradients(task: Task, batch: Batch, measured: Measured) -> Measured:
    """Add the pull of each lane's penalty to the gradients, and fill in what JAX left unknown."""
    functions, block, gradients, forces = task.functions, task.plan.block, measured.gradients, None
    if batch.penalty is not None and task.limits is not None:
        forces = lagrangian.forces(batch.penalty, task.limits, measured.constraints[:, None])[:, 0]
        gradients += functions.constraint_gradients(batch.points, forces, block)
    if task.plan.census:  # its poll notices descents that have failed
        return measured._replace(gradients=gradients)

    def weighted(found: Measured) -> Array:
        if forces is None:
            return found.values
        return found.values + jnp.where(forces == 0, 0, forces * found.constraints).sum(0)

    gradients, differenced = differences.filled(
        lambda points: weighted(functions.measure(points, None, block)),
        batch.points,
        differences.central_sides(task.space.box, batch.points),
        weighted(measured),
        gradients,
    )
    return measured._replace(gradients=gradients, differenced=differenced)


def blanks(task: Task) -> tuple[Batch, Measured]:
    """Return zeros in the shapes of one island's batch and its values."""
    plan, n, dtype = task.plan, task.plan.layout.n, task.plan.layout.dtype
    zeros, constraints, penalty = np.zeros((n, plan.rows * plan.lanes), dtype), None, None
    if task.limits is not None:
        constraints = np.repeat(zeros[:1], len(task.limits.tol), 0)
    if plan.has_derivatives and constraints is not None:
        rounds, each = np.zeros(plan.lanes, np.int32), [constraints] * 3
        penalty = Penalty(zeros[0, 0], constraints[:, :1], *each, rounds)  # type: ignore[call-arg]
    derivatives: Any = (zeros, None if plan.census else zeros[0] > 0) if plan.gradients else ()
    if plan.spec.derivatives == Derivatives.JACOBIAN:
        derivatives = (None, None, FitModel(zeros, np.stack([zeros] * n), zeros))
    keys = np.zeros((2, zeros.shape[1]), np.uint32) if plan.noisy else None
    return Batch(zeros, keys, penalty), Measured(zeros[0], constraints, *derivatives)


def as_evaluations(task: Task, island: Island, batch: Record, measured: Measured) -> Evaluations:
    """Return the values of the method's own points, as noise and constraints make them."""
    plan, box = task.plan, task.space.box
    values = measured.values.reshape(plan.rows, -1)
    if island.tournament is not None:
        values = noise.relative(island.tournament, values)[: plan.spec.rows]
    evaluations = Evaluations(values, Standing(values, None))
    if island.penalty is not None and task.limits is not None:
        constraints = measured.constraints.reshape(-1, plan.rows, plan.lanes)[:, : plan.spec.rows]
        given = (island.penalty, task.limits, values, constraints)
        evaluations = Evaluations(
            merits=lagrangian.merit(*given),
            standing=Standing(values, lagrangian.violation(*given)),
            constraints=constraints,
        )
    if measured.model is not None:
        in_unit_terms = functools.partial(_unit_fit_model, box, measured.model, batch.x)
        return evaluations._replace(squares=in_unit_terms)
    if measured.gradients is not None:
        in_unit_terms = functools.partial(box.in_unit_terms, measured.gradients)  # type: ignore[assignment,arg-type]
        return evaluations._replace(gradients=in_unit_terms)  # type: ignore[arg-type]
    return evaluations


def noting_derivatives(island: Island, measured: Measured) -> Island:
    """Keep what the user may have to be told about the gradients."""
    if (gradients := measured.gradients) is None or island.census is not None:
        return island
    here = measured.values == island.record.value
    return island._replace(
        saw_gradient=island.saw_gradient | (jnp.isfinite(gradients) & (gradients != 0)).any(),
        differenced=jnp.where(here.any(), (here & measured.differenced).any(), island.differenced),  # type: ignore[arg-type]
    )


def _lengths(box: Box, points: Array) -> Array:
    """Return each variable's unit for the Jacobian, in which that cannot overflow."""
    spans = jnp.minimum(jax.vmap(box.span, 1, 1)(points), jnp.finfo(points.dtype).max)
    return jnp.where(spans > 0, spans, 0)


def _unit_fit_model(box: Box, model: FitModel, points: Array, unit: Array) -> UnitFitModel:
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

    taken = _lengths(box, points)
    ratio = jnp.where(taken > 0, rate(unit) / taken, 0)
    hessian = model.hessian * ratio[None] * ratio[:, None]
    marks = model.marks * jnp.where(taken > 0, box.half / taken, 0)
    return UnitFitModel(model.gradient * ratio, hessian, marks, room, moved)
