"""Ways for the host to run a slice of the loop. They all drive the steps in `iteration`."""

import jax

from gdsjax._host.engines.base import Engine
from gdsjax._host.engines.calling_out import CallingOut
from gdsjax._host.engines.compiled_in import CompiledIn
from gdsjax._host.engines.cores import lies_elsewhere
from gdsjax._host.engines.devices import Devices
from gdsjax._host.engines.stepper import Stepper
from gdsjax._host.machine import default_devices
from gdsjax._host.planning import is_long
from gdsjax._problem.precision import user_debugs_nans
from gdsjax._search.task import Task


def make_engine(task: Task, devices: tuple[jax.Device, ...] | None) -> Engine:
    if task.functions.hosted:
        return Stepper(task)
    if devices or task.plan.side_by_side:
        return Devices(task, devices or tuple(default_devices()[: task.plan.islands]))
    compiles_in = is_long(task) and not (lies_elsewhere(task) or user_debugs_nans())
    return CompiledIn(task) if compiles_in else CallingOut(task)
