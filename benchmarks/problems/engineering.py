"""CEC 2011's real-world problems, from minionpy, and ESA's GTOP trajectories, from fcmaes."""

from collections.abc import Callable
from typing import NamedTuple

import minionpy
import numpy as np
from fcmaes import astro

REPORTED = ("F1", "F2", "F7", "F12", "F14", "F16", "F17", "Cassini1", "Gtoc1", "Messenger")
HELD_OUT = ("F5", "F11", "F13", "F15", "F18", "F20", "Cassini2", "Rosetta")  # not tuned on
CASSINI1_MINIMUM = 4.9307  # ESA's GTOP database


class Engineering(NamedTuple):
    fun: Callable[[np.ndarray], np.ndarray]  # of points in rows
    bounds: np.ndarray


def engineering_problem(name: str) -> Engineering:
    if name.startswith("F"):
        function = minionpy.CEC2011Functions(int(name[1:]))
        return Engineering(function.evaluate, np.array(function.get_bounds(), float))
    mission = getattr(astro, name)()
    bounds = np.column_stack([mission.bounds.lb, mission.bounds.ub])
    return Engineering(lambda xs: np.array([mission.fun(x) for x in xs]), bounds)
