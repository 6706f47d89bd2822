"""The objective and the constraints, as functions of the searched variables."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced, namespace
from gdsjax._problem.black_boxes.function import BlackBoxFunction
from gdsjax._problem.black_boxes.group import BlackBoxGroup, Cutoff, Points
from gdsjax._problem.black_boxes.ledger import Ledger
from gdsjax._problem.black_boxes.workers import worker_count
from gdsjax._problem.functions.constraints import Guard
from gdsjax._problem.tracing.cost import Cost, together
from gdsjax._problem.tracing.function import TracedFunction
from gdsjax._types import Array, PyTree

Function = TracedFunction | BlackBoxFunction
_COLUMN_COST = 2  # of a Jacobian, in evaluations
_OBJECTIVE = 0  # its position; the constraints follow


class FitModel(NamedTuple):
    """Of a fit, with the points along the last axis. See `derivatives.jacobian`."""

    gradient: Array
    hessian: Array
    marks: Array


class Measured(NamedTuple):
    values: PyTree  # (points,)
    constraints: PyTree  # (m, points), or None
    gradients: PyTree = None  # (n, points): the objective's, for a method that wants them
    differenced: PyTree = None  # (points,): differences stand in for gradients that are not finite
    model: FitModel | None = None  # for a method that wants the Jacobian

    def outputs(self) -> np.ndarray:
        """Stack the objective's values on top of the constraints'."""
        return np.vstack([self.values] + [self.constraints] * (self.constraints is not None))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Functions:
    """Made by `assemble`, or empty where the caller does the evaluating."""

    objective: Function | None = None
    constraints: tuple[Function, ...] = ()
    guards: tuple[Guard | None, ...] = ()  # one for each constraint
    pull_backs: tuple[TracedFunction, ...] = ()  # likewise, for a method that wants gradients
    local_model: TracedFunction | None = None  # of a fit, for a method that wants the Jacobian
    normals: tuple[TracedFunction, ...] = ()  # likewise, of each constraint
    # Of the value of each constraint that was given, even an empty one.
    shapes: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})
    # In the order of their calls: the position of a traced function, or a group of hosted ones.
    stages: tuple[int | BlackBoxGroup, ...] = field(default=(), metadata={"static": True})
    # Of a black box, outside any transformation.
    ledger: Ledger | None = field(default=None, metadata={"static": True})

    @property
    def hosted(self) -> bool:
        return any(isinstance(stage, BlackBoxGroup) for stage in self.stages)

    @property
    def is_seen(self) -> bool:
        """Return whether the user's Python runs at each evaluation, and so can count them."""
        return self.hosted or self.cost.calls_back

    @property
    def is_blackbox(self) -> bool:
        return isinstance(self.objective, BlackBoxFunction)

    @property
    def caught(self) -> list[BaseException]:
        """Return the last exception that each group has counted as NaN."""
        return [
            error
            for stage in self.stages
            if isinstance(stage, BlackBoxGroup)
            for error in stage.caught
        ]

    @property
    def workers(self) -> int | None:
        """Return how many points a black box evaluates at once; None for a JAX objective."""
        if not isinstance(self.objective, BlackBoxFunction):
            return None
        return worker_count(self.objective.caller.blackbox.workers)

    @property
    def cost(self) -> Cost:
        every = (self.objective, *self.constraints, *self.pull_backs)
        plain = together([function.cost for function in every if function is not None])
        if self.local_model is None:
            return plain
        # The traces of Jacobians hold a loop of differences that seldom runs, so it is left out.
        whole = together([plain, *(f.cost for f in (self.local_model, *self.normals))])
        (variables,) = self.local_model.code.shapes[1]
        return whole._replace(
            operations=_COLUMN_COST * variables * plain.operations, looped=plain.looped
        )

    def only_objective(self) -> "Functions":
        """Return it alone. Its calls are not entered in the ledger."""
        return assemble(self.objective) if self.constraints else replace(self, ledger=None)

    def for_values(self) -> "Functions":
        """Return the least that gives the objective's values, with every call in the ledger."""
        return self if self.ledger else self.only_objective()

    def only_constraints(self) -> "Functions":
        return assemble(None, self.constraints, self.guards)

    def measure(
        self, points: Array, keys: Array | None, block: int, cutoff: Cutoff | None = None
    ) -> Measured:
        """Evaluate `points`, of shape `(n, count)`. Only a noisy objective has `keys`."""
        if self.ledger is None:
            return self._measured(points, keys, block, cutoff)
        own, points = cutoff or Cutoff(), np.asarray(points)

        def evaluate() -> Array:
            return self._measured(points, keys, block, own).outputs()

        named = points if keys is None else np.vstack([points, keys])
        outputs = self.ledger.outputs(evaluate, named, own).astype(points.dtype)
        if cutoff is None and own.error is not None:
            raise own.error
        return Measured(outputs[0], outputs[1:] if self.constraints else None)

    def _measured(
        self, points: Array, keys: Array | None, block: int, cutoff: Cutoff | None
    ) -> Measured:
        members: Any = (self.objective, *self.constraints)
        guards = (None, *self.guards)
        found: dict[int, PyTree] = {}
        gradients: list[PyTree] = []
        for stage in self.stages:
            holds = [guards[at].holds(found[at]) for at in found if guards[at] is not None]  # type: ignore[union-attr]
            wanted = namespace(holds).stack(holds).all(0) if holds else None
            if isinstance(stage, BlackBoxGroup):
                wanted = np.ones(points.shape[1], bool) if wanted is None else wanted
                rows = Points(_rows(points), None if keys is None else _rows(keys), wanted)
                own = [(members[at].operands, guards[at]) for at in stage.positions]
                found.update(zip(stage.positions, stage(own, rows, block, cutoff), strict=True))
            elif stage == _OBJECTIVE:
                found[stage], *gradients = _where_wanted(
                    members[stage], points, keys, block, wanted
                )
            else:
                found[stage] = members[stage](points, None, block)
        values = found.pop(_OBJECTIVE, None)
        parts = [found[at] for at in sorted(found)]
        constraints = namespace(parts).concatenate(parts) if parts else None
        return Measured(None if values is None else values.reshape(-1), constraints, *gradients)

    def constraint_gradients(self, points: Array, weights: Array, block: int) -> PyTree:
        """Return the gradient of a weighted sum of the constraints' values, with no Jacobian."""
        ends = np.cumsum([constraint.outputs for constraint in self.constraints])
        parts = zip(self.pull_backs, jnp.split(weights, ends[:-1]), strict=True)
        return sum(pull_back.all([points, part], block)[0] for pull_back, part in parts)


def _rows(array: Array) -> Array:
    return namespace(array).asarray(array).T


def _where_wanted(
    function: PyTree, points: Array, keys: Array | None, block: int, wanted: Array | None
) -> PyTree:
    """Evaluate the objective at the wanted points only.

    A batch cannot skip a point, so a wanted one takes its place.
    """
    others = [] if keys is None else [keys]
    if wanted is None:
        return function.all([points, *others], block)
    xp = namespace(function, points, wanted)
    points = xp.asarray(points)

    def evaluated() -> PyTree:
        allowed = xp.where(wanted[None], points, points[:, wanted.argmax(), None])
        values, *gradients = function.all([allowed, *others], block)
        return [xp.where(wanted, values, np.nan), *gradients]

    def skipped() -> PyTree:
        return [xp.full((*s, len(wanted)), np.nan, points.dtype) for s in function.code.shapes]

    if is_traced(wanted):
        return lax.cond(wanted.any(), evaluated, skipped)
    return evaluated() if wanted.any() else skipped()


def assemble(
    objective: Function | None,
    constraints: Sequence[Function] = (),
    guards: Sequence[Guard | None] = (),
) -> Functions:
    """Guards come before the objective, and the other constraints after it."""
    members: Any = (objective, *constraints)
    first = [at for at, guard in enumerate(guards, 1) if guard is not None]
    rest = [at for at, f in enumerate(members) if f is not None and at not in first]
    hosted = [at for at in first + rest if isinstance(members[at], BlackBoxFunction)]

    def group_of(positions: list[int]) -> BlackBoxGroup:
        return BlackBoxGroup(positions, [members[at] for at in positions])

    stages: list[int | BlackBoxGroup]
    try:
        shared = [group_of(hosted)] if hosted else []
        stages = [*(at for at in first if at not in hosted), *shared]
        stages += [at for at in rest if at not in hosted]
    except pickle.PicklingError:  # one that asked for no workers may be unable to go to them
        stages = [group_of([at]) if at in hosted else at for at in first + rest]
    return Functions(objective, tuple(constraints), tuple(guards), stages=tuple(stages))
