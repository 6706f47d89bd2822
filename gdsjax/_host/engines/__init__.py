"""Ways for the host to run a slice of the loop. They all drive the steps in `island`."""

import jax

from gdsjax._host.engines.base import Engine
from gdsjax._host.engines.cores import Cores
from gdsjax._host.engines.devices import Devices
from gdsjax._host.engines.one_core import OneCore
from gdsjax._host.engines.stepper import SharedPoll, Stepper
from gdsjax._host.machine import usable_cores
from gdsjax._search.task import Task

# Operations in a tick that take several milliseconds, which repays a visit to the host in each.
_COSTLY_TICK = 2**24
_COPY_OPERATIONS = 50  # what it costs to hand one coordinate of a point to another thread


def make_engine(task: Task, devices: tuple[jax.Device, ...] | None) -> Engine:
    plan = task.plan
    if task.functions.hosted:
        return Stepper(task)
    if devices:
        return Devices(task, devices)
    shareable = (task.functions.cost.operations - _COPY_OPERATIONS * plan.layout.n) * plan.batch
    divisible = plan.batch > 1 and not (plan.side_by_side or task.functions.pull_backs)
    if shareable >= _COSTLY_TICK and divisible and plan.islands < usable_cores():
        return SharedPoll(task)
    return (OneCore if min(plan.islands, usable_cores()) == 1 else Cores)(task)
