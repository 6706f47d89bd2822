"""A derivative-free global optimiser for JAX."""

import importlib
from typing import Any

from gdsjax._batch.batch import batch
from gdsjax._fits.fit import Fit
from gdsjax._fits.fitting.least_squares import least_squares
from gdsjax._fits.profiles.curve import Profile
from gdsjax._fits.profiles.profile import profile
from gdsjax._front.ask_tell import Search
from gdsjax._front.minimize import minimize
from gdsjax._front.paper import bgds, gds, lds
from gdsjax._front.scipy import scipy_method
from gdsjax._host.checkpoints.file import CheckpointError
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._pareto.front import Front
from gdsjax._pareto.pareto import pareto
from gdsjax._problem.black_boxes.ledger import Evaluations
from gdsjax._problem.functions.constraints import Constraint
from gdsjax._problem.functions.wrappers import blackbox, noisy
from gdsjax._problem.variables.kinds import Bounds, Choice, Integer, Real
from gdsjax._result import Interrupted, Result, Status
from gdsjax._warnings import GdsjaxWarning

__version__ = "0.4.0"

__all__ = [
    "GDS",
    "Adaptive",
    "Bounds",
    "CheckpointError",
    "Choice",
    "Constraint",
    "Evaluations",
    "Fit",
    "Front",
    "GdsjaxWarning",
    "Gradient",
    "Integer",
    "Interrupted",
    "Profile",
    "Real",
    "Result",
    "Search",
    "Status",
    "batch",
    "bgds",
    "blackbox",
    "gds",
    "lds",
    "least_squares",
    "minimize",
    "noisy",
    "pareto",
    "profile",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    if name == "plot":  # on demand, since Matplotlib is optional
        return importlib.import_module("gdsjax.plot")
    raise AttributeError(f"module 'gdsjax' has no attribute {name!r}")
