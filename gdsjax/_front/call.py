"""One call of `minimize`: its problem is posed, its search is run, and its result handed back."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax import lax

from gdsjax._arrays import is_traced, loose_leaves
from gdsjax._front.advice import advice_on
from gdsjax._front.options import UNLIMITED, Options, make_task
from gdsjax._host.checkpoints import Checkpoint
from gdsjax._host.driver import Monitors, drive
from gdsjax._host.engines import make_engine
from gdsjax._host.machine import default_device, without_mesh
from gdsjax._host.planning import Request, default_cap, is_accelerator, make_plan
from gdsjax._host.programs import program, under_transformation
from gdsjax._host.progress import Progress
from gdsjax._host.report import traced_report
from gdsjax._jax import is_batched, trace_state, unchecked_shards, varying_like
from gdsjax._methods.adaptive import Adaptive, within_budget
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.functions.constraints import is_linear, listed
from gdsjax._problem.functions.wrappers import Noisy, is_blackbox
from gdsjax._problem.precision import float_type, widened, without_switches
from gdsjax._problem.problem import Problem, as_args, make_problem
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.parse_bounds import plain, plain_start, warn_of_order
from gdsjax._problem.variables.space import Space, is_one_point, make_space
from gdsjax._result import Result, Status
from gdsjax._search import loop
from gdsjax._search.implicit import differentiable
from gdsjax._search.island import Island
from gdsjax._search.task import Plan, Task
from gdsjax._types import Flag, PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

_listener: contextvars.ContextVar[PyTree] = contextvars.ContextVar("listener", default=None)


class Call(NamedTuple):
    problem: Problem
    options: Options
    file: Checkpoint | None
    noisy: bool
    bounds: PyTree
    args: tuple[PyTree, ...]
    marks: dict[str, PyTree] | None = None  # what else a checkpoint must match

    def task(self) -> Task:
        """Plan the search. A box of one point takes one evaluation."""
        options, problem = self.options, self.problem
        method, restarts, evaluations = options.method, options.restarts, options.max_evals
        if self._is_one_point:
            method, restarts = method if isinstance(method, Gradient) else GDS(), 1
            if not is_traced(evaluations):
                evaluations = 1 if evaluations is None else min(evaluations, 1)
        request = Request(
            restarts=restarts,
            budget=None if is_traced(evaluations) else evaluations,
            block_size=options.block_size,
            devices=options.devices,
            grid=self.file.grid if self.file else None,
            batched=is_batched(
                (problem.space, problem.functions, problem.limits, options.traceable)
            ),
            exact=isinstance(method, GDS) and method.N is not None,
        )
        plan = make_plan(method, problem, request, self.noisy)
        evaluations = self._cap(plan) if evaluations is None else evaluations
        stops_itself = options.max_evals is None
        return make_task(plan, problem, options.key, evaluations, options.target, stops_itself)

    def run(self, task: Task) -> Result:
        options, file = self.options, self.file
        if under_transformation(task):
            options.refuse_the_host()
            return run_traced(task, self.problem, options.devices)[0]
        cap = self._cap(task.plan) if options.max_evals is None else options.max_evals
        bar = Progress(options.progress, None if cap == UNLIMITED else cap, options.max_time)
        monitors = Monitors(
            options.started, options.max_time, options.callback, bar, file, options.several_hosts
        )
        saved = file.restore(task, self.args, options.restarts, self.marks) if file else None
        result = drive(make_engine(task, options.devices), monitors, saved)
        if advice := advice_on(self.problem, task, result):
            result = dataclasses.replace(result, advice=advice)
        if self._is_one_point and result.status == Status.MAX_EVALS:
            return dataclasses.replace(result, status=Status.CONVERGED)
        return result

    def handed_back(self, task: Task, result: PyTree) -> PyTree:
        """Return the result of a closed call, typed as `shard_map` wants it."""
        if not is_traced(result.fun):
            return result
        note_success(result.success)
        points = (self.bounds, self.options.x0, self.options.starts)
        return varying_like(result, (task, self.options.traceable, loose_leaves(points)))

    @property
    def _is_one_point(self) -> bool:
        return is_one_point(self.problem.space) and not self.noisy

    def _cap(self, plan: Plan) -> int:
        """Return the most evaluations that a call with no `max_evals` may make."""
        starts = self.problem.space.starts
        given = 0 if starts is None else 2 * starts.x.shape[1]
        return default_cap(plan) + given if self.options.max_time is None else UNLIMITED


@contextlib.contextmanager
def open_call(fun: UserFunction, bounds: PyTree, args: PyTree, options: Options) -> Iterator[Call]:
    """Pose the problem. Within this the checkpoint is locked, and JAX is set as the call needs."""
    with contextlib.ExitStack() as stack:
        traced, file = under_transformation(options.traceable), None
        if options.checkpoint is not None and not traced:
            file = Checkpoint(options.checkpoint, stack, options.several_hosts)
        stack.enter_context(unchecked_shards())
        if options.devices or (is_accelerator(default_device()) and not traced):
            stack.enter_context(without_mesh(traced))
        space = functools.partial(
            make_space, integrality=options.integrality, starts=options.starts
        )
        problem = stack.enter_context(
            posed(
                fun,
                bounds,
                args,
                options.x0,
                constraints=options.constraints,
                read_space=space,
                others=options.traceable,
                gradients=isinstance(options.method, Gradient),
                widen=not (file and file.in_float32),
            )
        )
        if options.devices and problem.functions.hosted:
            warn(
                "devices cannot be used, since fun or a constraint is called from Python. Leave it "
                "out. For several processes, use gdsjax.blackbox(fun, workers=...)."
            )
        yield Call(problem, options, file, isinstance(fun, Noisy), bounds, as_args(fun, args))


def run_traced(task: Task, problem: Problem, devices: loop.Devices = None) -> tuple[Result, Island]:
    """Run the search as part of the caller's program. Derivatives come from the optimum alone."""
    plan = task.plan
    if isinstance(plan.method, Adaptive) and not is_traced(task.budget):
        iterations = int(task.budget.exact())
        method = within_budget(plan.method, plan.layout.n, iterations, iterations * plan.batch)
        task = dataclasses.replace(task, plan=dataclasses.replace(plan, method=method))
    frozen = lax.stop_gradient(task)
    group = program(loop.run, frozen, outermost=False, static_argnums=1)(frozen, devices)
    result = traced_report(frozen, group, Status.MAX_EVALS)
    originals = tuple(traced and traced.original for traced in problem.traces)
    return differentiable(task, originals, group, result), group


@contextlib.contextmanager
def noted_successes() -> Iterator[list[PyTree]]:
    """Collect each call's `success`, for `batch`. Those of inner traces cannot leave them."""
    successes: list[PyTree] = []
    token = _listener.set((trace_state(), successes))
    try:
        yield successes
    finally:
        _listener.reset(token)


def note_success(success: Flag) -> None:
    if (listener := _listener.get()) is not None and listener[0] == trace_state():
        listener[1].append(success)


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
