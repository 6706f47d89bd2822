"""The paper's algorithms, one function each. They drive the same steps as `minimize`."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import namespace
from gdsjax._exceptions import as_itself
from gdsjax._front.call import posed, run_traced
from gdsjax._front.options import UNLIMITED, as_max_evals, make_task
from gdsjax._host.driver import Monitors, drive
from gdsjax._host.engines import Outside, make_engine
from gdsjax._host.numpy_results import in_numpy
from gdsjax._host.planning import DEFAULT_EVALS_PER_VARIABLE, Request, make_plan
from gdsjax._host.programs import under_transformation
from gdsjax._methods.gds import CENTRE, GDS, LDS
from gdsjax._problem.functions.evaluate import Measured
from gdsjax._problem.functions.wrappers import Noisy
from gdsjax._problem.variables.layout import Layout
from gdsjax._problem.variables.space import InitialPoint, Space, make_space
from gdsjax._problem.variables.unit_box import Box
from gdsjax._result import Result, Simplices
from gdsjax._search.evaluation import Batch
from gdsjax._search.island import Island
from gdsjax._search.portfolio import Portfolio
from gdsjax._search.task import Task
from gdsjax._types import Array, PyTree, Unchecked, UserFunction

_logistic_space = functools.partial(make_space, logistic=True)


def lds(
    phi: UserFunction,
    xi0: PyTree,
    *,
    delta: float,
    eps: float,
    rho: float = 1.05,
    sigma: float = 0.5,
    c: float = 0.01,
    args: PyTree = (),
    max_evals: float | None = None,
    record: bool = False,
) -> Result:
    """Local direct search on R^n (Algorithm 1, LDS), from `xi0` with edge `delta`.

    It ends when the edge is at most `eps`. `nit` counts the passes through the paper's `while`
    loop, and `record=True` keeps every poll in `simplices`.
    """
    if not (isinstance(delta, int | float | np.number) and delta > 0):
        raise ValueError(f"delta is {delta!r}: it must be a positive number.")
    method = LDS(P=1, N=1, rho=rho, sigma=sigma, c=c, eps=eps, delta0=delta)
    return _run(method, phi, None, args, xi0, 0, max_evals, None, record, _whole_space)


def _whole_space(bounds: None, xi0: PyTree) -> tuple[Layout, Space]:
    layout, space = make_space(bounds, xi0)
    assert space.start is not None
    zero = namespace(space).zeros_like(space.box.middle)
    identity = Box(space.box.lower, space.box.upper, zero, zero + 0.5)
    return layout, space._replace(box=identity, start=InitialPoint(space.start.x, space.start.x))


def bgds(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree = (),
    *,
    x0: PyTree = None,
    max_evals: float | None = None,
    target: float | None = None,
    key: int | jax.Array = 0,
    record: bool = False,
    **parameters: Unchecked,
) -> Result:
    """Run the basic algorithm (Algorithm 1, BGDS) once, from `x0` or a random point.

    `parameters` are those of `GDS`. `nit` counts the passes through the paper's `while` loop.
    """
    return _run(GDS(N=1, **parameters), fun, bounds, args, x0, key, max_evals, target, record)


def gds(
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree = (),
    *,
    x0: PyTree = None,
    max_evals: float | None = None,
    target: float | None = None,
    key: int | jax.Array = 0,
    record: bool = False,
    **parameters: Unchecked,
) -> Result:
    """Run the complete algorithm (Algorithm 2), for `N` executions or until `max_evals`.

    `parameters` are those of `GDS`. With neither limit it stops as `minimize` does. Open sides
    go through the paper's logistic map, which reaches about 17 in float32 and 37 in float64.
    """
    return _run(GDS(**parameters), fun, bounds, args, x0, key, max_evals, target, record)


@as_itself
def _run(
    method: GDS,
    fun: UserFunction,
    bounds: PyTree,
    args: PyTree,
    x0: PyTree,
    key: Unchecked,
    max_evals: Unchecked,
    target: Unchecked,
    record: bool,
    read_space: Callable[[PyTree, PyTree], tuple[Layout, Space]] = _logistic_space,
) -> Result:
    if isinstance(fun, Noisy):
        raise TypeError("fun is noisy, which the paper does not cover: use gdsjax.minimize.")
    others = (key, target, max_evals)
    with posed(fun, bounds, args, x0, read_space=read_space, others=others) as problem:
        plan = make_plan(method, problem, Request(restarts=1, exact=True))
        stops_itself = max_evals is None and method.N is None
        cap = DEFAULT_EVALS_PER_VARIABLE * problem.layout.n if stops_itself else UNLIMITED
        evaluations = cap if max_evals is None else as_max_evals(max_evals)
        task = make_task(plan, problem, key, evaluations, target, stops_itself)
        if not under_transformation(task):
            return _on_host(method, task, record)
        if record:
            raise ValueError("record needs the host, so it cannot be used under jit or vmap.")
        result, (group,) = run_traced(Portfolio((task,)), problem)
        return dataclasses.replace(result, nit=_passes(group))


def _on_host(method: GDS, task: Task, record: bool) -> Result:
    polls = _Polls(method, task.space.box)
    engine = Outside(task, polls.add) if record else make_engine(task, None, True)
    result, _ = drive(Portfolio((task,)), Monitors(time.monotonic()), lambda _: engine)
    simplices = polls.simplices() if record else None
    result = dataclasses.replace(result, nit=int(_passes(engine.gather())), simplices=simplices)
    return in_numpy(result) if task.functions.is_blackbox else result


def _passes(group: PyTree) -> Array:
    return group.lanes.passes[0, 0]


class _Polls:
    """Collects the simplices of a single lane."""

    def __init__(self, method: GDS, box: Box) -> None:
        self._period, self._box = method.P, box
        self._polls: list[PyTree] = []

    def add(self, group: Island, batch: Batch, measured: Measured) -> None:
        lane: Any = jax.tree.map(lambda leaf: np.asarray(leaf)[0, ..., 0], group.lanes)
        if lane.stage != CENTRE:
            values = np.append(lane.value, measured.values)
            self._polls.append((lane.centre, np.asarray(batch.points).T, values, lane.edge))

    def simplices(self) -> Simplices | None:
        if not self._polls:
            return None
        centres, vertices, values, edges = map(np.array, zip(*self._polls, strict=True))
        right = jnp.asarray(self._box.place(centres.T).T)
        x = jnp.concatenate([right[:, None], vertices], 1)
        return Simplices(x, jnp.asarray(values), jnp.asarray(edges / self._period))
