"""Searches a profile's values with the programs that its fit has already compiled."""

from dataclasses import replace

import numpy as np

from gdsjax._arrays import is_traced, loose_leaves
from gdsjax._fits.fitting.method import by_marquardt
from gdsjax._fits.fitting.residuals import flattened
from gdsjax._fits.fitting.traced import traced_residuals
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._front.call import open_call
from gdsjax._front.options import Options
from gdsjax._host.engines import Outside
from gdsjax._host.programs import under_transformation
from gdsjax._problem.functions.wrappers import BlackBox
from gdsjax._problem.problem import DerivedObjective
from gdsjax._problem.variables.starts import vectors
from gdsjax._search.clock import Clock
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, UserFunction

LEAST_ITERATIONS = 30


def refitting(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree,
    fit: PyTree,
    options: PyTree,
    at: int,
    budget: int,
) -> UserFunction | None:
    """Return a search with variable `at` held, if this is a plain call that suits Marquardt."""
    is_plain = options.keys() <= {"x0", "key", "progress"} and not isinstance(fun, BlackBox)
    if not is_plain or under_transformation(fit, loose_leaves((bounds, args, options))):
        return None
    size = len(flattened(fit.residuals, np))

    def read(*given: PyTree) -> PyTree:
        source = traced_residuals(fun, Weighting(), *given)
        is_residuals = source.flat.function.outputs == size  # and not their sum of squares
        return source._replace(weighting=fit._basis.weighting) if is_residuals else source

    with open_call(DerivedObjective(fun, read), bounds, args, Options(**options).checked()) as call:
        problem, vector = call.problem, call.problem.source.vector
        if vector.outputs != size or is_traced(vector) or problem.layout.n == 1:
            return None
        marquardt = by_marquardt(problem, vector, False, False)
        task = marquardt and call.portfolio(marquardt).tasks[0]
    return _held(task, at, budget) if task and not task.plan.side_by_side else None


def _held(task: Task, at: int, budget: int) -> UserFunction:
    """The variable keeps its place, in a range of no width. A Jacobian counts as n evaluations."""
    layout = task.plan.layout
    iterations = max(budget // (task.plan.batch * layout.n), LEAST_ITERATIONS)
    task = replace(task, budget=Clock.of(np.array(iterations)))
    is_held = np.arange(layout.n)[:, None] == at

    def search(value: Array, starts: PyTree) -> PyTree:
        box = task.space.box
        lower, upper = (np.where(is_held, value, side).astype(side.dtype) for side in box[:2])
        box = box._replace(lower=lower, upper=upper, half=np.where(is_held, 0, box.half))
        engine = Outside(replace(task, space=task.space._replace(box=box, start=None)))
        engine.load(None)
        group: PyTree = engine.gather()
        # Half of the lanes begin at the first starts, and the others at random.
        given = box.unit(vectors(layout, starts, "starts"))[:, : task.plan.lanes // 2]
        points = np.concatenate([given[None], group.lanes.descent.point[..., given.shape[1] :]], 2)
        descent = group.lanes.descent._replace(point=points, trial=points)
        engine.load(group._replace(lanes=group.lanes._replace(descent=descent)))
        engine.advance(iterations)
        engine.close()
        best = engine.gather().record
        return best.value[0], layout.fill(layout.stacked(best.x, task.space.constants))

    return search
