"""Ways for the host to run a slice of the loop. They all drive the steps in `island`."""

import jax

from gdsjax._problem.problem import Functions
from gdsjax._run.engines.base import Engine
from gdsjax._run.engines.cores import Cores
from gdsjax._run.engines.devices import Devices
from gdsjax._run.engines.one_core import OneCore
from gdsjax._run.engines.stepper import SharedPoll, Stepper
from gdsjax._run.plan import Plan, Terms, usable_cores

# Operations in a tick that take a millisecond or so, which repays a visit to the host in each.
_COSTLY_TICK = 2**21
_COPY_OPERATIONS = 50  # what it costs to hand one coordinate of a point to another thread


def make_engine(
    plan: Plan, terms: Terms, functions: Functions, devices: tuple[jax.Device, ...] | None
) -> Engine:
    if functions.hosted:
        return Stepper(plan, terms, functions)
    if devices:
        return Devices(plan, terms, functions, devices)
    shareable = (functions.cost.operations - _COPY_OPERATIONS * plan.layout.n) * plan.batch
    if shareable >= _COSTLY_TICK and not plan.side_by_side and plan.islands < usable_cores():
        return SharedPoll(plan, terms, functions)
    return (OneCore if min(plan.islands, usable_cores()) == 1 else Cores)(plan, terms, functions)
