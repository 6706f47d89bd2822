"""How the host runs a slice of a method's turn."""

import jax

from gdsjax._host.engines.base import Engine
from gdsjax._host.engines.descents import Descents
from gdsjax._host.engines.inside import Inside
from gdsjax._host.engines.outside import Outside, must_leave_the_loop
from gdsjax._host.machine import default_devices
from gdsjax._host.planning import is_long
from gdsjax._methods.trust_region import Quadratic
from gdsjax._search.task import Task


def make_engine(task: Task, devices: tuple[jax.Device, ...] | None, is_named: bool) -> Engine:
    if isinstance(task.plan.method, Quadratic):
        return Descents(task)
    if task.functions.hosted:
        return Outside(task)
    if devices or task.plan.side_by_side:
        return Inside(task, devices or tuple(default_devices()[: task.plan.islands]))
    return (
        Inside(task) if is_long(task, is_named) and not must_leave_the_loop(task) else Outside(task)
    )
