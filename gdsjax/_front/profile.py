"""The global minimum with one variable held at each of many values."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace
from gdsjax._fit import Fit, Profile
from gdsjax._front.least_squares import check_options
from gdsjax._front.minimize import minimize
from gdsjax._front.posing import posed, reusable
from gdsjax._front.residuals import sum_of_squares
from gdsjax._methods.archive import CAPACITY
from gdsjax._problem.layout import label, position_of, searched_names
from gdsjax._problem.parse import numbers
from gdsjax._problem.problem import Problem, as_args
from gdsjax._problem.space import Held, make_space
from gdsjax._problem.wrappers import Noisy
from gdsjax._result import Result
from gdsjax._warnings import warn

EVALS_PER_VARIABLE = 400  # for each value, in each of two passes
_NEAR = np.linspace(-5, 5, 21)  # standard errors
_NEAR_SHARES = np.outer([-1, 1], np.geomspace(1e-4, 0.05, 10)).ravel()  # of the range, without them
_ACROSS = 25  # values over the whole range
_RIVALS = 4  # other minima, whose values are included
_OPEN_REACH = 20  # standard errors, on an open side
_OF_ONE_RUN = ("x0", "starts", "target", "checkpoint", "callback", "max_time")


def profile(
    fun: Callable[..., Any],
    bounds: Any,
    result: Result,
    variable: str | int,
    *,
    args: Any = (),
    values: Any = None,
    **options: Any,
) -> Profile:
    """The global minimum of `fun` with `variable` held at each of `values`.

    A JAX function is searched at all the values in one compiled program. A second pass starts each
    from what its neighbours found, so a valley that any one sees is followed by all.

    Args:
        fun: The objective. For a fit, it may be the function of residuals.
        bounds: Its bounds.
        result: What `minimize` or `least_squares` returned.
        variable: A name, such as `"rate"` or `"layer.w[0]"`, or a position.
        args: Further arguments of `fun`.
        values: Where to hold it. By default, closely around the result and across the whole range.
        options: The keywords of `minimize`. `max_evals` is for each value.
    """
    check_options("profile", options)
    if not isinstance(result, Result) or np.ndim(result.fun):
        raise TypeError(
            "result must be one Result of minimize or least_squares. For a batch, use jax.vmap."
        )
    if given := [name for name in _OF_ONE_RUN if options.get(name) is not None]:
        raise ValueError(f"{given[0]} is for a single run, and a profile is many: leave it out.")
    args = as_args(fun, args)
    fun = sum_of_squares(fun, or_objective=True) if isinstance(result, Fit) else fun
    bounds, options = reusable(bounds, options | {"x0": result.x})
    with posed(
        fun,
        bounds,
        args,
        result.x,
        constraints=options.get("constraints"),
        read_space=functools.partial(
            make_space, integrality=options.get("integrality"), starts=result.minima.x
        ),
    ) as problem:
        layout, box = problem.layout, problem.space.box
        labels = [label(name) for name in searched_names(layout)]
        at = position_of("variable", variable, labels)
        index = at if layout.free is None else layout.free[at]
        slot = next(s for s in reversed(layout.slots) if s is not None and s.offset <= index)
        if values is None:
            held = _default_values(problem, result, at, _error(problem, result, slot, index))
        else:
            held = _checked_values(problem, slot, at, values)

        budget = options.pop("max_evals", None)
        budget = EVALS_PER_VARIABLE * layout.n + 4 * CAPACITY if budget is None else budget // 2
        if layout.n == 1 and not isinstance(fun, Noisy):
            options, budget = options | {"method": "gds", "restarts": 1}, CAPACITY + 1

        def search(value: Any, starts: Any) -> Any:
            found = minimize(
                fun,
                Held(bounds, index, value),
                args,
                starts=starts,
                max_evals=budget,
                **{"progress": False} | options,
            )
            return found.minima.fun[0], jax.tree.map(
                lambda leaf: leaf[:1] if np.ndim(leaf) else leaf, found.minima.x
            )

        each = _in_turn if problem.functions.hosted else _side_by_side
        _, points = each(
            search, held, _rows(result.minima.x, np.tile(np.arange(CAPACITY), (len(held), 1)))
        )
        xp = namespace(held)
        nearest = xp.argsort(xp.abs(held[:, None] - held[None]), 1)[
            :, np.arange(CAPACITY) % len(held)
        ]
        funs, points = each(search, held, _rows(points, nearest))
        curve = Profile(
            variable=labels[at],
            values=held
            if slot.choice is None
            else slot.choice.picked(held.astype(int), problem.functions.is_blackbox),
            fun=funs,
            x=points,
            minimum=namespace(funs, result.fun).minimum(
                namespace(funs).asarray(funs).min(), result.fun
            ),
            limits=(box.lower[at, 0], box.upper[at, 0]),
            logarithmic=box.log is not None and bool(box.log[at, 0])
            if not is_traced(box.log)
            else False,
            whole=slot.choice is not None
            or (box.cell is not None and not is_traced(box.cell) and bool(box.cell[at, 0] > 0)),
        )
    if not is_traced((funs, result.fun)) and not isinstance(fun, Noisy):
        _warn_if_lower(curve, result)
    return curve


def _rows(points: Any, index: Any) -> Any:
    return jax.tree.map(
        lambda a: namespace(a, index).asarray(a)[index] if np.ndim(a) else a, points
    )


def _in_turn(search: Any, held: Any, starts: Any) -> Any:
    """Black boxes are called from Python, so they gain nothing from one program."""
    funs, points = zip(
        *(search(value, _rows(starts, i)) for i, value in enumerate(held)), strict=True
    )
    return np.array(funs), jax.tree.map(
        lambda *p: np.concatenate(p) if np.ndim(p[0]) else p[0], *points
    )


def _side_by_side(search: Any, held: Any, starts: Any) -> Any:
    leaves, structure = jax.tree.flatten(starts)
    stacked = [i for i, leaf in enumerate(leaves) if is_array(leaf)]

    def filled(arrays: list[Any]) -> Any:
        given = dict(zip(stacked, arrays, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    def one(value: Any, arrays: list[Any]) -> Any:
        fun, point = search(value, filled(arrays))
        return fun, [jax.tree.leaves(point)[i][0] for i in stacked]

    funs, arrays = jax.vmap(one)(jnp.asarray(held), [jnp.asarray(leaves[i]) for i in stacked])
    return funs, filled(arrays)


def _error(problem: Problem, result: Result, slot: Any, index: int) -> Any:
    """The variable's standard error, or NaN."""
    if not isinstance(result, Fit):
        return np.nan
    skeleton = problem.layout.skeleton
    leaves = skeleton.structure.flatten_up_to(result.stderr)
    arrays = [leaf for leaf, static in zip(leaves, skeleton.leaves, strict=True) if not static]
    leaf = next(a for a, s in zip(arrays, problem.layout.slots, strict=True) if s is slot)
    return namespace(leaf).asarray(leaf).ravel()[index - slot.offset]


def _default_values(problem: Problem, result: Result, at: int, error: Any) -> Any:
    space: Any = problem.space
    box, best, rivals = space.box, space.starts.x[at, 0], space.starts.x[at, 1 : 1 + _RIVALS]
    xp = namespace(box, best, error)
    low, high, known = box.lower[at, 0], box.upper[at, 0], xp.isfinite(error) & (error > 0)
    is_log = False if box.log is None else box.log[at, 0]
    error = xp.where(known, error, 0)
    with np.errstate(all="ignore"):
        if box.tails is not None:
            reach = xp.maximum(_OPEN_REACH * error, 2 * box.tails.scale[at, 0])
            ends = xp.where(
                is_log, best * xp.asarray([1e-3, 1e3]), best + reach * xp.asarray([-1, 1])
            )
            low, high = xp.where(
                box.tails.where[at, 0], xp.clip(ends, low, high), xp.stack([low, high])
            )
        steps = np.linspace(0, 1, _ACROSS, dtype=best.dtype)
        across = xp.where(is_log, low * (high / low) ** steps, low * (1 - steps) + high * steps)
        width = xp.where(is_log, best * xp.log(high / low), high - low)
        near = best + xp.where(
            known,
            error * _NEAR.astype(best.dtype),
            width * np.append(_NEAR_SHARES, 0).astype(best.dtype),
        )
    if box.cell is not None:
        whole = box.cell[at, 0] > 0
        near = xp.where(
            whole, best + (np.arange(len(_NEAR)) - len(_NEAR) // 2).astype(best.dtype), near
        )
        across = xp.where(whole, xp.round(across), across)
    values = xp.sort(xp.clip(xp.concatenate([near, across, rivals]), low, high)).astype(best.dtype)
    return values if is_traced(values) else np.unique(values)


def _checked_values(problem: Problem, slot: Any, at: int, values: Any) -> Any:
    if slot.choice is not None:
        values = [slot.choice.index("values", option) for option in values]
    held, box = numbers("values", values), problem.space.box
    if held.ndim != 1 or not held.size:
        raise ValueError(f"values has shape {held.shape}: it must be a list of one number or more.")
    held, low, high = held.astype(problem.layout.dtype), box.lower[at, 0], box.upper[at, 0]
    if not is_traced((held, low, high)):
        slack = 2 * np.finfo(held.dtype).eps * np.abs(held)
        whole = box.cell is not None and box.cell[at, 0] > 0
        bad = ~((low <= held + slack) & (held - slack <= high)) | (whole & (np.floor(held) != held))
        if bad.any():
            raise ValueError(
                f"values holds {held[bad.argmax()]}: each must be within the variable's bounds, "
                f"({low}, {high}), and whole for an integer."
            )
    return namespace(held, low, high).clip(held, low, high)


def _warn_if_lower(curve: Profile, result: Result) -> None:
    funs, best = np.asarray(curve.fun), float(result.fun)
    rises = np.abs(funs[np.isfinite(funs)] - best)
    eps = float(np.finfo(funs.dtype).eps)
    noise = np.sqrt(eps) * abs(best) + 100 * eps * (np.median(rises) if rises.size else 0)
    if funs.min() < best - noise:
        warn(
            f"The profile found {funs.min():.7g}, with {curve.variable} at "
            f"{curve.values[funs.argmin()]}, which is below result.fun, {best:.7g}. "
            "Search again with starts=curve.x."
        )
