"""The front door: check, build, run, report."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from gdsjax._arrays import is_traced
from gdsjax._front.arguments import UNLIMITED, as_evaluations, as_method, as_number, make_task
from gdsjax._host.checkpoint import Checkpoint
from gdsjax._host.driver import Monitors, drive
from gdsjax._host.engines import make_engine
from gdsjax._host.engines.devices import sharded
from gdsjax._host.planning import DEFAULT_EVALS_PER_VARIABLE, make_plan
from gdsjax._host.programs import program, under_transformation
from gdsjax._host.progress import Progress
from gdsjax._host.report import report
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.gds import GDS
from gdsjax._problem.problem import make_functions
from gdsjax._problem.space import is_one_point, make_space
from gdsjax._problem.wrappers import Noisy
from gdsjax._result import Result, Status
from gdsjax._search import loop
from gdsjax._search.derivatives import differentiable
from gdsjax._search.island import Island
from gdsjax._search.task import Task

Devices = tuple[jax.Device, ...] | None


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    x0: Any = None,
    method: str | Adaptive | GDS = "adaptive",
    restarts: int | None = None,
    max_evals: float | None = None,
    target: float | jax.Array | None = None,
    max_time: float | None = None,
    key: int | jax.Array = 0,
    constraints: Any = (),
    integrality: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    devices: Sequence[jax.Device] | None = None,
    block_size: int | None = None,
) -> Result:
    """Find the global minimum of `fun` within `bounds`, without derivatives.

    It is a pure function under `jax.jit` and `jax.vmap`, and `jax.grad` differentiates the
    result's `x` and `fun` with respect to `args`.

    Args:
        fun: `fun(x, *args)` returns one number; NaN means that it has none there. It is written
            in JAX, or wrapped in `blackbox`.
        bounds: A list of `(low, high)` pairs, one pair for all of `x0`, `Bounds(lower, upper)`,
            or a pytree of pairs, `Real` and `Integer`. `None` leaves a side open.
        args: Further arguments of `fun`. New arrays of the same shape do not recompile.
        x0: A known good point. The result is never worse.
        method: `"adaptive"`, `"gds"` (the paper's), `Adaptive(...)` or `GDS(...)`.
        restarts: How many searches run side by side. The default follows from the budget.
        max_evals: A hard cap on the calls of `fun`. Without it, the run ends when separate
            searches keep finding the same best value, or at `100_000 * n` evaluations.
        target: Stop once a feasible value is at most this.
        max_time: Seconds of wall time, compilation included. It lifts the default cap.
        key: An int or a JAX key. The same call gives the same result.
        constraints: One or several of `Constraint` and SciPy's constraints.
        integrality: SciPy's mask of the integer variables.
        callback: Gets a `Result` at regular points, and stops the run by returning `True` or
            raising `StopIteration`.
        progress: Show a bar. By default, in a terminal or notebook after two seconds.
        checkpoint: A file that the run saves to, and that the same call resumes from.
        devices: The JAX devices to use. By default every local accelerator, or every core.
        block_size: The most points to evaluate at once. The default bounds the memory.

    Raises:
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt` whose `result` is the best so far.
    """
    started = time.monotonic()
    chosen = as_method(method)
    args = args if isinstance(args, tuple) else (args,)
    evaluations = None if max_evals is None else as_evaluations(max_evals)
    _check_monitors(max_time, callback)
    used = _as_devices(devices)
    layout, space = make_space(bounds, x0, integrality)
    functions, limits = make_functions(fun, args, constraints, layout, space)

    traced = under_transformation(space, functions, limits, key, target, evaluations)
    if traced:
        _refuse_host(
            max_time=max_time, callback=callback, progress=progress or None, checkpoint=checkpoint
        )
    file = None if checkpoint is None else Checkpoint(checkpoint)
    if restarts is None and file is not None:
        restarts = file.restarts

    noisy = isinstance(fun, Noisy)
    default_cap = DEFAULT_EVALS_PER_VARIABLE * layout.n
    one_point = is_one_point(space) and not noisy
    plan = make_plan(
        GDS() if one_point else chosen,
        layout,
        1 if one_point else restarts,
        default_cap if evaluations is None or is_traced(evaluations) else evaluations,
        noisy=noisy,
        cost=functions.cost,
        block_size=block_size,
        devices=used,
    )
    if evaluations is None:
        evaluations = max(default_cap, plan.batch + 1) if max_time is None else UNLIMITED
    if one_point and not is_traced(evaluations):
        evaluations = min(evaluations, 1)
    task = make_task(plan, space, functions, limits, key, evaluations, target, max_evals is None)
    if used is None and plan.side_by_side and not traced:
        used = tuple(jax.local_devices()[: plan.islands])
    if traced:
        return run_traced(task, used)[0]

    bar = Progress(progress, None if evaluations == UNLIMITED else evaluations, max_time)
    several_hosts = len({device.process_index for device in used or ()}) > 1
    monitors = Monitors(started, max_time, callback, bar, file, several_hosts)
    saved = None if file is None else file.restore(task, args)
    result = drive(make_engine(task, used), monitors, saved)
    if one_point and result.status == Status.MAX_EVALS:
        return dataclasses.replace(result, status=Status.CONVERGED)
    return result


def run_traced(task: Task, devices: Devices = None) -> tuple[Result, Island]:
    """The run as part of the caller's program. Derivatives come from the optimum alone."""
    frozen = lax.stop_gradient(task)
    group = program(_whole_run(devices), frozen, outermost=False)(frozen)
    result = report(frozen, group, Status.MAX_EVALS)
    return differentiable(task, group, result), group


@functools.cache
def _whole_run(devices: Devices) -> Callable[..., Any]:
    def run(task: Task) -> Any:
        return loop.run(task, sharded(devices) if devices else loop.advance)

    return run


def _check_monitors(max_time: Any, callback: Any) -> None:
    if max_time is not None and not is_traced(max_time) and as_number("max_time", max_time) <= 0:
        raise ValueError(f"max_time is {max_time!r}: it must be a positive number of seconds.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}: it must be a function of one Result.")


def _refuse_host(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{name} needs the host, so it cannot be used under jit, vmap or grad. "
                "Leave it out, or call minimize outside the transformation: it compiles itself."
            )


def _as_devices(devices: Any) -> Devices:
    if devices is None:
        return None
    listed = tuple(np.ravel(devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices is {devices!r}: pass JAX devices, such as jax.devices().")
    if len(set(listed)) < len(listed):
        raise ValueError("devices names a device twice: list each one once.")
    return listed
