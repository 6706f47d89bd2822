"""The paper's algorithms, one function each. They drive the same steps as `minimize`."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import namespace
from gdsjax._front.arguments import UNLIMITED, as_evaluations, make_task
from gdsjax._front.minimize import run_traced
from gdsjax._host.driver import Monitors, drive
from gdsjax._host.engines import make_engine
from gdsjax._host.engines.stepper import Stepper
from gdsjax._host.planning import DEFAULT_EVALS_PER_VARIABLE, make_plan
from gdsjax._host.programs import under_transformation
from gdsjax._methods.gds import CENTRE, GDS, LDS
from gdsjax._problem.box import Box
from gdsjax._problem.layout import Layout
from gdsjax._problem.problem import Measured, make_functions
from gdsjax._problem.space import Space, Start, make_space
from gdsjax._problem.wrappers import Noisy
from gdsjax._result import Result, Simplices
from gdsjax._search.island import Batch, Island


def lds(
    phi: Callable[..., Any],
    xi0: Any,
    *,
    delta: float,
    eps: float,
    rho: float = 1.05,
    sigma: float = 0.5,
    c: float = 0.01,
    args: Any = (),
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
    layout, space = make_space(None, xi0)
    assert space.start is not None
    zero = namespace(space).zeros_like(space.box.middle)
    identity = Box(space.box.lower, space.box.upper, zero, zero + 0.5)
    space = space._replace(box=identity, start=Start(space.start.x, space.start.x))
    return _run(method, phi, args, layout, space, 0, max_evals, None, record)


def bgds(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    x0: Any = None,
    max_evals: float | None = None,
    target: float | None = None,
    key: int | jax.Array = 0,
    record: bool = False,
    **parameters: Any,
) -> Result:
    """One execution of the basic algorithm (Algorithm 1, BGDS), from `x0` or a random point.

    `parameters` are those of `GDS`. `nit` counts the passes through the paper's `while` loop.
    """
    layout, space = make_space(bounds, x0, logistic=True)
    return _run(GDS(N=1, **parameters), fun, args, layout, space, key, max_evals, target, record)


def gds(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    *,
    x0: Any = None,
    max_evals: float | None = None,
    target: float | None = None,
    key: int | jax.Array = 0,
    record: bool = False,
    **parameters: Any,
) -> Result:
    """The complete algorithm (Algorithm 2): `N` executions, or as many as `max_evals` allows.

    `parameters` are those of `GDS`. With neither limit it stops as `minimize` does. Open sides
    go through the paper's logistic map, which reaches about 17 in float32 and 37 in float64.
    """
    layout, space = make_space(bounds, x0, logistic=True)
    return _run(GDS(**parameters), fun, args, layout, space, key, max_evals, target, record)


def _run(
    method: GDS,
    fun: Callable[..., Any],
    args: Any,
    layout: Layout,
    space: Space,
    key: Any,
    max_evals: Any,
    target: Any,
    record: bool,
) -> Result:
    if isinstance(fun, Noisy):
        raise TypeError("fun is noisy, which the paper does not cover: use gdsjax.minimize.")
    args = args if isinstance(args, tuple) else (args,)
    functions, _ = make_functions(fun, args, (), layout, space)
    plan = make_plan(method, layout, 1, 0, cost=functions.cost)
    stops_itself = max_evals is None and method.N is None
    cap = DEFAULT_EVALS_PER_VARIABLE * layout.n if stops_itself else UNLIMITED
    evaluations = cap if max_evals is None else as_evaluations(max_evals)
    task = make_task(plan, space, functions, None, key, evaluations, target, stops_itself)
    if under_transformation(task):
        if record:
            raise ValueError("record needs the host, so it cannot be used under jit or vmap.")
        result, group = run_traced(task)
        return dataclasses.replace(result, nit=_passes(group))

    polls = _Polls(method, space.box)
    engine = make_engine(task, None)
    if record:
        engine = Stepper(task, polls.add)
    result = drive(engine, Monitors(time.monotonic()))
    simplices = polls.simplices() if record else None
    return dataclasses.replace(result, nit=int(_passes(engine.gather())), simplices=simplices)


def _passes(group: Any) -> Any:
    return group.lanes.passes[0, 0]


class _Polls:
    """Collects the simplices of a single lane."""

    def __init__(self, method: GDS, box: Box) -> None:
        self._period, self._box = method.P, box
        self._polls: list[Any] = []

    def add(self, group: Island, batch: Batch, measured: Measured) -> None:
        lane: Any = jax.tree.map(lambda leaf: np.asarray(leaf)[0, ..., 0], group.lanes)
        if lane.stage != CENTRE:
            values = np.append(lane.value, measured.values)
            self._polls.append((lane.centre, np.asarray(batch.points).T, values, lane.edge))

    def simplices(self) -> Simplices | None:
        if not self._polls:
            return None
        centres, vertices, values, edges = map(np.array, zip(*self._polls, strict=True))
        right = self._box.place(jnp.asarray(centres.T)).T
        x = jnp.concatenate([right[:, None], vertices], 1)
        return Simplices(x, jnp.asarray(values), jnp.asarray(edges / self._period))
