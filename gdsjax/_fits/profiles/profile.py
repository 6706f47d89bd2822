"""The global minimum with one variable held at each of many values."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace, without_gradient
from gdsjax._exceptions import as_itself
from gdsjax._fits.fit import Fit
from gdsjax._fits.fitting.residuals import sum_of_squares
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._fits.profiles.curve import Profile
from gdsjax._fits.profiles.held_values import MOST_VALUES, held_values
from gdsjax._fits.profiles.refit import refitting
from gdsjax._front.call import posed, reusable
from gdsjax._front.minimize import minimize
from gdsjax._front.options import MARQUARDT, Options, is_named
from gdsjax._methods.archive import CAPACITY
from gdsjax._problem.black_boxes.group import was_counted_as_nan
from gdsjax._problem.functions.has_aux import without_aux
from gdsjax._problem.functions.wrappers import BlackBox, Noisy
from gdsjax._problem.problem import as_args
from gdsjax._problem.variables.layout import position_of, searched_names
from gdsjax._problem.variables.space import HeldBounds, make_space
from gdsjax._problem.variables.starts import rows
from gdsjax._result import Result
from gdsjax._tables import label
from gdsjax._types import Array, PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

EVALS_PER_VARIABLE = 400  # for each value, in each pass
_OF_ONE_RUN = ("x0", "starts", "target", "checkpoint", "callback", "max_time")
_OF_THE_FIT = ("sigma", "where", "loss", "f_scale", "absolute_sigma")


@as_itself
def profile(
    fun: UserFunction,
    bounds: PyTree,
    result: Result,
    variable: str | int,
    *,
    args: PyTree = (),
    values: Unchecked = None,
    **options: Unchecked,
) -> Profile:
    """Find the global minimum of `fun` with `variable` held at each of `values`.

    A JAX function is searched at all the values in one compiled program. A second pass starts each
    from what its neighbours found, so a valley that any one sees is followed by all.

    Args:
        fun: The objective. For a fit, it may be the function of residuals, and then the fit's
            `sigma`, `where` and `loss` are used.
        bounds: Its bounds.
        result: What `minimize` or `least_squares` returned.
        variable: A name, such as `"rate"` or `"layer.w[0]"`, or a position.
        args: Further arguments of `fun`.
        values: Where to hold it. By default, at the usual rises and across the whole range.
        options: The keywords of `minimize`. `max_evals` is for each value.
    """
    if given := [name for name in _OF_THE_FIT if name in options]:
        raise TypeError(f"profile got {given[0]}=, but it takes that from the fit: leave it out.")
    Options.check_names("profile", options)
    if not isinstance(result, Result) or np.ndim(result.fun):
        raise TypeError(
            "result must be one Result of minimize or least_squares. For a batch, use jax.vmap."
        )
    if given := [name for name in _OF_ONE_RUN if options.get(name) is not None]:
        raise ValueError(f"{given[0]} is for a single run, and a profile is many: leave it out.")
    if options.get("method") is None or is_named(options["method"], MARQUARDT):
        options.pop("method", None)
    options.setdefault("progress", False)
    args = as_args(fun, args)
    if options.pop("has_aux", False):
        fun = without_aux("fun", fun)
    basis = result._basis if isinstance(result, Fit) else None
    residuals = fun
    if isinstance(result, Fit):
        has_several = sum(map(np.size, jax.tree.leaves(result.residuals))) != 1
        fun = sum_of_squares(fun, basis.weighting if basis else Weighting(), has_several)
    own_value, result = result.fun, without_gradient(result)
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

        budget = options.pop("max_evals", None)
        budget = EVALS_PER_VARIABLE * layout.n + 4 * CAPACITY if budget is None else budget // 2
        if layout.n == 1 and not isinstance(fun, Noisy):
            options, budget = options | {"method": "gds", "restarts": 1}, CAPACITY + 1

        def search(value: Array, starts: PyTree) -> PyTree:
            run: Callable[..., Result] = functools.partial(
                minimize,
                bounds=HeldBounds(bounds, index, value),
                starts=starts,
                max_evals=budget,
                **options,
            )
            try:
                found = run(fun, args=args)
            except (Exception, SystemExit) as error:
                if not was_counted_as_nan(error):
                    raise
                found = run(BlackBox(lambda x: np.nan), constraints=())
            least = found.minima.fun[0]  # infinite if nothing was feasible
            if is_traced(least):  # where only `fun` has a derivative
                least = jnp.where(least < np.inf, found.fun, np.inf)
            return least, rows(found.minima.x, np.arange(1))

        # Every pass has as many values and starts, so that they share one program.
        hosted, places = problem.functions.hosted, np.arange(CAPACITY)
        width = MOST_VALUES if values is None else 0
        refit = refitting(residuals, bounds, args, result, options, at, budget) if basis else None
        search, hosted = refit or search, hosted or bool(refit)
        each = _in_turn if hosted else functools.partial(_side_by_side, width=width)

        def from_minima(held: Array) -> PyTree:
            return each(search, held, rows(result.minima.x, np.tile(places, (len(held), 1))))

        def scout(sides: Array, enough: Array) -> Array:
            if hosted:
                return np.array([_outwards(from_minima, side, enough) for side in sides])
            return without_gradient(from_minima(sides.ravel())[0]).reshape(sides.shape)

        held = held_values(problem, result, slot, at, values, scout)
        xp, (_, points) = namespace(held), from_minima(held)
        by_distance = xp.argsort(xp.abs(held[:, None] - held[None]), 1)
        funs, points = each(search, held, rows(points, by_distance[:, places % len(held)]))

        xp, starts = namespace(funs, held, own_value, problem.space), problem.space.starts
        lowest = xp.asarray(held)[xp.argmin(funs)]
        best = xp.where(xp.min(funs) <= result.fun, lowest, starts.x[at, 0])  # type: ignore[union-attr]
        if slot.choice is not None:
            held = slot.choice.picked(held.astype(int), problem.functions.is_blackbox)
        minimum = xp.minimum(xp.asarray(funs).min(), own_value)
        limits = (box.lower[at, 0], box.upper[at, 0])
        logarithmic, whole = (_is_set(mask, at) for mask in (box.log, box.cell))
        scatter = (basis.unit_rise, basis.freedom) if basis else ()
        curve = Profile(
            held, funs, points, minimum, limits, labels[at], logarithmic, whole, best, *scatter
        )
    if not is_traced((funs, result.fun)) and not isinstance(fun, Noisy):
        _warn_if_lower(curve, result)
    return curve


def _is_set(mask: Array | None, at: int) -> bool:
    return mask is not None and not is_traced(mask) and bool(mask[at, 0])


def _outwards(from_minima: UserFunction, side: Array, enough: Array) -> list[PyTree]:
    """Scout with a black box, which is spared the values beyond a minimum that is high `enough`."""
    found: dict[PyTree, PyTree] = {}
    for value in side:
        if value not in found:
            last = found[value] = from_minima(value[None])[0][0]
        if last >= enough:
            break
    return [found.get(value, last) for value in side]


def _in_turn(search: UserFunction, held: Array, starts: PyTree) -> PyTree:
    """Search at the values one after another.

    Black boxes are called from Python, and a fit has its programs, so neither needs another.
    """
    funs, points = zip(
        *(search(value, rows(starts, i)) for i, value in enumerate(held)), strict=True
    )
    return np.array(funs), jax.tree.map(
        lambda *p: np.concatenate(p) if np.ndim(p[0]) else p[0], *points
    )


def _side_by_side(search: UserFunction, held: Array, starts: PyTree, width: int) -> PyTree:
    """Search at all values in one program. Repeats fill it up to `width`."""
    count = len(held)
    held, starts = rows((held, starts), np.arange(max(width, count)) % count)
    leaves, structure = jax.tree.flatten(starts)
    stacked = [i for i, leaf in enumerate(leaves) if is_array(leaf)]

    def filled(arrays: list[PyTree]) -> PyTree:
        given = dict(zip(stacked, arrays, strict=True))
        return jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])

    def one(value: Array, arrays: list[PyTree]) -> PyTree:
        fun, point = search(value, filled(arrays))
        return fun, [jax.tree.leaves(point)[i][0] for i in stacked]

    funs, arrays = jax.vmap(one)(jnp.asarray(held), [jnp.asarray(leaves[i]) for i in stacked])
    return funs[:count], filled([array[:count] for array in arrays])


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
