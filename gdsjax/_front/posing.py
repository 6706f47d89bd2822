"""Poses the user's problem, in the float type that it is to be searched in."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from gdsjax._arrays import is_traced, loose_leaves
from gdsjax._host.programs import under_transformation
from gdsjax._problem.functions.constraints import is_linear, listed
from gdsjax._problem.functions.wrappers import is_blackbox
from gdsjax._problem.precision import float_type, widened, without_switches
from gdsjax._problem.problem import Problem, as_args, make_problem
from gdsjax._problem.variables.foreign_arrays import plain, plain_start
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.parse_bounds import warn_of_order
from gdsjax._problem.variables.space import Space, make_space
from gdsjax._types import PyTree, Unchecked, UserFunction


def reusable(bounds: PyTree, options: dict[str, Unchecked]) -> tuple[PyTree, dict[str, PyTree]]:
    """Replace iterators by lists, for a caller that poses the problem more than once."""
    listed = {name: list(v) if isinstance(v, Iterator) else v for name, v in options.items()}
    return plain("bounds", bounds), listed


@contextlib.contextmanager
def posed(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree,
    x0: PyTree,
    *,
    constraints: Unchecked = (),
    read_space: Callable[[PyTree, PyTree], tuple[Layout, Space]] = make_space,
    others: PyTree = (),
    widen: bool = True,
    gradients: bool = False,
) -> Iterator[Problem]:
    """Build the problem, as a context.

    Within this, a plain call of a black box computes in float64.
    `others` are the call's further arguments that may be traced.
    """
    bounds, x0, args = plain("bounds", bounds), plain_start(x0, bounds), as_args(fun, args)
    constraints = list(constraints) if isinstance(constraints, Iterator) else constraints
    if any(map(is_linear, listed(constraints))):
        warn_of_order("the columns of a LinearConstraint", bounds, x0)

    def build() -> Problem:
        return make_problem(fun, args, constraints, *read_space(bounds, x0), gradients)

    with without_switches():
        if widen and is_blackbox(fun) and not under_transformation(loose_leaves(args), others):
            with widened():
                if float_type(x0) == np.float64 and not is_traced(problem := build()):
                    yield problem
                    return
        yield build()
