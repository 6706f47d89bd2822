"""Ways for the host to run a slice of the loop. They all drive the steps in `island`."""

import jax

from gdsjax._problem.problem import Functions
from gdsjax._run.engines.base import Engine
from gdsjax._run.engines.cores import Cores
from gdsjax._run.engines.devices import Devices
from gdsjax._run.engines.one_island import OneIsland
from gdsjax._run.engines.stepper import SharedPoll, Stepper
from gdsjax._run.plan import Plan, Terms, usable_cores

# Operations in a tick that take a few milliseconds, which repays a visit to the host in each.
_COSTLY_TICK = 2**23


def make_engine(
    plan: Plan, terms: Terms, functions: Functions, devices: tuple[jax.Device, ...] | None
) -> Engine:
    if functions.hosted:
        return Stepper(plan, terms, functions)
    if devices:
        return Devices(plan, terms, functions, devices)
    costly = not plan.side_by_side and functions.operations * plan.batch >= _COSTLY_TICK
    if costly and plan.islands < usable_cores():
        return SharedPoll(plan, terms, functions)
    return (OneIsland if plan.islands == 1 else Cores)(plan, terms, functions)
