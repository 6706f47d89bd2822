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
from gdsjax._front.advice import advice_on, with_range_noted
from gdsjax._front.choice import Entrant, lineup
from gdsjax._front.known import Known, read_known, with_known
from gdsjax._front.options import UNLIMITED, Options
from gdsjax._front.shares import make_portfolio
from gdsjax._host.checkpoints import Checkpoint
from gdsjax._host.driver import Monitors, drive
from gdsjax._host.engines import make_engine
from gdsjax._host.machine import default_device, without_mesh
from gdsjax._host.planning import Request, is_accelerator
from gdsjax._host.programs import program, under_transformation
from gdsjax._host.progress import ProgressBar
from gdsjax._host.report import report
from gdsjax._jax import is_batched, trace_state, unchecked_shards, varying_like
from gdsjax._methods.base import Progress
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.black_boxes.ledger import Evaluations, Ledger
from gdsjax._problem.functions.constraints import is_linear, listed
from gdsjax._problem.functions.wrappers import Noisy, is_blackbox
from gdsjax._problem.precision import float_type, widened, without_switches
from gdsjax._problem.problem import Problem, as_args, make_problem
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.parse_bounds import needs_a_point, plain, plain_start, warn_of_order
from gdsjax._problem.variables.space import Space, is_one_point, make_space
from gdsjax._problem.variables.starts import first_of
from gdsjax._result import Result, Status
from gdsjax._search.implicit import differentiable
from gdsjax._search.island import Island
from gdsjax._search.loop import Devices
from gdsjax._search.portfolio import Portfolio, best_of, run
from gdsjax._search.task import Task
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

    def portfolio(self, marquardt: Entrant | None = None, plausible: PyTree = np.inf) -> Portfolio:
        """Plan the search. A best value above `plausible` is known to be wrong."""
        options, problem = self.options, self.problem
        if self._is_one_point:  # which takes one evaluation
            method, budget = options.method, options.max_evals
            budget = budget if is_traced(budget) else 1 if budget is None else min(budget, 1)
            options = options._replace(
                method=method if isinstance(method, Gradient) else GDS(),
                restarts=1,
                max_evals=budget,
                smallest_basin=None,
                is_auto=False,
            )
        request = Request(
            restarts=options.restarts,
            budget=None if is_traced(options.max_evals) else options.max_evals,
            block_size=options.block_size,
            devices=options.devices,
            batched=is_batched(
                (problem.space, problem.functions, problem.limits, options.traceable)
            ),
            exact=isinstance(options.method, GDS) and options.method.N is not None,
            has_target=options.target is not None,
        )
        request = request._replace(one_of_many=request.batched or _listener.get() is not None)
        methods = lineup(problem, options, self.file, self.noisy, marquardt)
        grids = self.file.grids if self.file else []
        return make_portfolio(methods, options, request, grids, self.noisy, plausible)

    def run(self, portfolio: Portfolio) -> tuple["Call", Result]:
        """Search. The call that is returned has the scales of the variables as they ended."""
        options, file, task = self.options, self.file, portfolio.posed
        if under_transformation(portfolio):
            options.refuse_the_host()
            return self, run_traced(portfolio, self.problem, options.devices)[0]
        cap = options.max_evals
        if cap is None and options.max_time is None and not portfolio.lifted:
            cap = int(task.budget.counted()) * task.plan.batch
        bar = ProgressBar(options.progress, None if cap == UNLIMITED else cap, options.max_time)
        monitors = Monitors(
            options.started,
            options.max_time,
            options.callback,
            bar,
            file,
            options.several_hosts,
            not options.is_auto,
        )
        if (ledger := task.functions.ledger) and not (self.noisy or options.max_evals is None):
            ledger.most = options.max_evals
        saved = None
        if file is not None:
            whole = dataclasses.replace(task, space=self.problem.space)
            saved = file.restore(portfolio, whole, self.args, options.restarts, self.marks)
        engines = functools.partial(
            make_engine, devices=options.devices, is_named=not options.is_auto
        )
        result, space = drive(portfolio, monitors, engines, saved)
        if space is not None:
            tasks = tuple(dataclasses.replace(task, space=space) for task in portfolio.tasks)
            call = self._replace(problem=self.problem._replace(space=space), file=None)
            call, later = call.run(dataclasses.replace(portfolio, tasks=tasks))
            spent = 0 if ledger else result.nfev
            history = later.history._replace(nfev=later.history.nfev + spent)
            nfev, nit = later.nfev + spent, later.nit + result.nit
            return call, dataclasses.replace(later, nfev=nfev, nit=nit, history=history)
        if advice := advice_on(self.problem, result):
            result = dataclasses.replace(result, advice=result.advice | advice)
        if self._is_one_point and result.status == Status.MAX_EVALS:
            result = dataclasses.replace(result, status=Status.CONVERGED)
        return self, result

    def handed_back(self, portfolio: Portfolio, result: PyTree) -> PyTree:
        """Return the result of a closed call, typed as `shard_map` wants it."""
        result = with_range_noted(self.problem, result)
        if not is_traced(result.fun):
            return result
        note_success(result.success)
        points = (self.bounds, self.options.x0, self.options.starts)
        return varying_like(result, (portfolio, self.options.traceable, loose_leaves(points)))

    @property
    def _is_one_point(self) -> bool:
        return is_one_point(self.problem.space) and not self.noisy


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
        noisy, known = isinstance(fun, Noisy), list[Known]()
        table = options.starts if isinstance(options.starts, Evaluations) else None
        if table is not None:
            options = options._replace(starts=None)

        def space(bounds: PyTree, x0: PyTree) -> tuple[Layout, Space]:
            if table is not None and x0 is None and needs_a_point(bounds):
                x0 = first_of(table.x)
            found = make_space(bounds, x0, options.integrality, starts=options.starts)
            known[:] = read_known(table, *found)
            return found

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
        functions, parts = problem.functions, (problem.space, problem.limits, options.traceable)
        if functions.is_blackbox and not under_transformation(functions, parts):
            ledger = Ledger(problem.layout.n, problem.limits, noisy)
            ledger.earlier = table
            stack.callback(lambda: ledger.save(np.inf))
            problem = problem._replace(functions=dataclasses.replace(functions, ledger=ledger))
        problem = with_known(problem, known, noisy) if known else problem
        yield Call(problem, options, file, noisy, bounds, as_args(fun, args))


def run_traced(
    portfolio: Portfolio, problem: Problem, devices: Devices = None
) -> tuple[Result, list[Island]]:
    """Run the search as part of the caller's program. Derivatives come from the optimum alone."""
    portfolio = dataclasses.replace(portfolio, tasks=tuple(map(_trimmed, portfolio.tasks)))
    frozen = lax.stop_gradient(portfolio)
    groups, firsts = program(run, frozen, outermost=False, static_argnums=1)(frozen, devices)
    result = report(frozen, groups, firsts, Status.MAX_EVALS)
    originals = tuple(traced and traced.original for traced in problem.traces)
    return differentiable(portfolio.posed, originals, best_of(groups).x, result), groups


def _trimmed(task: Task) -> Task:
    """Leave out the helpers that the budget would never come to, so that they are not compiled."""
    if is_traced(task.budget):
        return task
    plan, budget = task.plan, float(task.budget.counted())
    ages, point = np.linspace(0, budget, dtype=np.float32), np.zeros(plan.layout.n)
    progress = Progress(
        point, np.zeros(()), ages, np.array(budget), plan.rows * plan.lanes, plan.stride
    )
    helpers = tuple(helper for helper in plan.helpers if np.any(helper.is_ready(progress)))
    return dataclasses.replace(task, plan=dataclasses.replace(plan, helpers=helpers))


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
