"""Whether a call poses the problem that a checkpoint was saved from."""

import hashlib
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike

from gdsjax._arrays import is_array, loose_leaves
from gdsjax._problem.variables.choices import description
from gdsjax._problem.variables.layout import names
from gdsjax._problem.variables.space import sample_points
from gdsjax._search.island import Island
from gdsjax._search.summary import best_record
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree

SAMPLE = "constraints at a sample point"
_ROUNDINGS = 64  # by which a constraint may differ between batches of different sizes


def digest(tree: PyTree, exact: bool = False) -> str:
    """Hash the arrays, numbers and strings in `tree`. Other objects have no stable content.

    Unless it is `exact`, arrays count as JAX would hold them.
    """
    hashed = hashlib.sha256()
    for leaf in loose_leaves(tree):
        if is_array(leaf):
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
            array = array if exact else array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
            hashed.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(leaf, int | float | str):
            hashed.update(repr(leaf).encode())
    return hashed.hexdigest()


def identity(task: Task, args: PyTree) -> dict[str, PyTree]:
    """Describe what must match for a call to be the same run.

    The budget and the target need not.
    """
    layout, space, box = task.plan.layout, task.space, task.space.box
    integer = None if box.cell is None else box.cell > 0
    kinds = [f"{name}: {digest(mask)}" for name, mask in (("log", box.log), ("integer", integer))]
    if box.periodic is not None:  # only then, so that released files keep their digest
        kinds.append(f"periodic: {digest(box.periodic)}")
    options = [[*map(description, s.choice.objects)] for s in layout.slots if s and s.choice]
    return {
        "float type": layout.dtype.name,
        "bounds": digest((names(layout.slots), box.lower, box.upper, space.constants, kinds)),
        "x0": digest(space.start and space.start.x),
        "starts": space.starts and digest(space.starts.x),
        "choices": digest(options) if options else None,
        "args": digest(args),
        "constraints": digest(task.limits),
        "noise": task.plan.noisy,
        "key": np.asarray(task.key).tolist(),
    }


def sampled_constraints(task: Task) -> list[float]:
    """Evaluate the constraints at a fixed point.

    Code cannot be compared, so values are. A constraint may be idle at the best point.
    """
    if task.limits is None:
        return []
    return _constraints_at(task, sample_points(task.space, 1, with_start=False))[:, 0].tolist()


def _constraints_at(task: Task, points: Array) -> np.ndarray:
    return np.asarray(task.functions.only_constraints().measure(points, None, 1).constraints)


def changed_function(task: Task, group: Island, saved: PyTree, sampled: list[float]) -> str | None:
    """Say which function has changed, and how that shows. `saved` is the file's sample, if any."""
    best = best_record(group.record)
    point, eps = best.x[:, None], float(np.finfo(best.value.dtype).eps)
    if task.limits is not None and group.penalty is not None:
        limits, scales = task.limits, group.penalty.scales.max(0)[:, 0]
        tolerance = _ROUNDINGS * eps * (scales + np.abs(np.nan_to_num(sampled)))
        if saved is not None and _differs(
            sampled, saved, tolerance, lambda: sampled_constraints(task)
        ):
            return "its constraints have other values"

        def violation() -> Array:
            return limits.violation(_constraints_at(task, point))[0][0]

        if np.isfinite(best.value) and _differs(
            violation(), best.maxcv, tolerance.max(), violation
        ):
            return "its constraints have other values at its best point"
    if task.plan.noisy or not np.isfinite(best.value):
        return None

    def value() -> float:
        return float(task.functions.only_objective().measure(point, None, 1).values[0])

    # Near a minimum of zero the value is all rounding, so the descent sets the tolerance too.
    logged = group.log.values[np.isfinite(group.log.values)]
    typical = np.quantile(np.abs(logged - best.value), 0.9) if logged.size else 0.0
    if _differs(value(), best.value, np.sqrt(eps) * (np.abs(best.value) + typical), value):
        return "fun has another value at its best point"
    return None


def _differs(now: PyTree, saved: PyTree, tolerance: ArrayLike, again: Callable[[], PyTree]) -> bool:
    """Return whether a function now gives another value than the saved one.

    A function that does not repeat itself, such as a measurement, cannot be checked.
    """
    same = np.allclose(now, saved, 0, tolerance, equal_nan=True)
    return not same and np.array_equal(now, again(), equal_nan=True)
