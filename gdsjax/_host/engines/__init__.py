"""The two ways for the host to run a slice of the loop. Both drive the steps in `iteration`."""

import jax

from gdsjax._host.engines.base import Engine
from gdsjax._host.engines.inside import Inside
from gdsjax._host.engines.outside import Outside, must_leave_the_loop
from gdsjax._host.machine import default_devices
from gdsjax._host.planning import is_long
from gdsjax._search.task import Task


def make_engine(task: Task, devices: tuple[jax.Device, ...] | None, is_named: bool) -> Engine:
    if task.functions.hosted:
        return Outside(task)
    if devices or task.plan.side_by_side:
        return Inside(task, devices or tuple(default_devices()[: task.plan.islands]))
    return (
        Inside(task) if is_long(task, is_named) and not must_leave_the_loop(task) else Outside(task)
    )
