"""Plots of results. Each function takes an optional `ax`, and returns the axes that it drew on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gdsjax._arrays import is_array
from gdsjax._fits.fit import Fit
from gdsjax._fits.fitting.residuals import flattened
from gdsjax._fits.profiles.curve import Profile
from gdsjax._front.call import posed
from gdsjax._pareto.front import Front
from gdsjax._problem.functions.wrappers import Noisy
from gdsjax._problem.variables.layout import position_of, searched_names
from gdsjax._problem.variables.space import Space
from gdsjax._problem.variables.starts import vectors
from gdsjax._result import Result
from gdsjax._tables import as_columns, label
from gdsjax._types import PyTree, Unchecked, UserFunction

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm, Normalize
    from mpl_toolkits.axes_grid1 import make_axes_locatable
except ImportError as error:
    raise ImportError("gdsjax.plot needs Matplotlib: install gdsjax's plot extra.") from error

__all__ = ["convergence", "front", "landscape", "minima", "profile", "residuals"]

_LOG_RATIO = 100  # positive values that span more than this get a logarithmic axis
_CONTOURS = 24
_BLOCK = 1024
_MARGIN, _HEIGHT = 0.5, 4  # of a profile's close view, in intervals and in rises
_MOST_LABELS = 20
_BEST: Any = {"marker": "*", "s": 220, "color": "crimson", "edgecolor": "white", "zorder": 4}
_OTHERS: Any = {"marker": "o", "s": 28, "color": "white", "edgecolor": "black", "zorder": 3}


def convergence(
    result: Result | Sequence[Result] | Mapping[str, Result],
    ax: Axes | None = None,
    *,
    minimum: float | None = None,
    **line: Unchecked,
) -> Axes:
    """Draw the best value against the evaluations.

    Args:
        result: One result, a list, a dict whose keys label them, or a result of `vmap`.
        ax: Where to draw. By default, on a new figure.
        minimum: A known minimum. The error is then drawn, on a logarithmic axis.
        line: Passed on to Matplotlib's `step`.
    """
    ax = _axes(ax)
    several = [result] if isinstance(result, Result) else result
    labelled = several.items() if isinstance(several, Mapping) else [(None, r) for r in several]
    for name, one in labelled:
        counts, values = (np.reshape(a, (-1, a.shape[-1])) for a in one.history)
        errors = values - (minimum or 0)
        ax.step(counts.T, errors.T, **{"where": "post", "label": name, **line})
    drawn = np.concatenate([curve.get_ydata() for curve in ax.get_lines()])
    drawn = drawn[np.isfinite(drawn) & (drawn != 0)]
    wide = drawn.size and drawn.max() > _LOG_RATIO * drawn.min() > 0
    ax.set(xscale="log", yscale="log" if wide or minimum is not None else "linear")
    ax.set(xlabel="evaluations", ylabel="best value" if minimum is None else "error")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def landscape(
    fun: UserFunction,
    bounds: PyTree,
    result: Result | None = None,
    ax: Axes | None = None,
    *,
    args: PyTree = (),
    variables: Sequence[str | int] | None = None,
    resolution: int = 200,
) -> Axes:
    """Draw the objective over one or two variables. Any others are held at the result's values.

    Args:
        fun: The objective, as given to `minimize`.
        bounds: Its bounds. An open side is drawn to a little beyond the result.
        result: Its minima are marked; on a slice, only the best, since the rest lie off it.
        ax: Where to draw. By default, on a new figure.
        args: Further arguments of `fun`.
        variables: One or two names or positions. By default, the first that are not fixed.
        resolution: Points along each axis.
    """
    with posed(fun, bounds, args, None if result is None else _single(result).x) as problem:
        layout, space = problem.layout, problem.space
        labels = [label(name) for name in searched_names(layout)]
        chosen = _chosen(variables, labels)
        base = np.asarray(space.box.place(np.zeros(layout.n, layout.dtype)))
        base = base if space.start is None else np.asarray(space.start.x)
        grid = np.meshgrid(*(_samples(space, base, i, resolution) for i in chosen))
        points = np.repeat(base[:, None], grid[0].size, 1)
        points[chosen] = np.reshape(grid, (len(chosen), -1))
        keys = np.zeros((2, grid[0].size), np.uint32) if isinstance(fun, Noisy) else None
        measured = problem.functions.measure(points, keys, _BLOCK)
        values = np.ma.masked_invalid(measured.values).reshape(grid[0].shape)

    ax = _axes(ax)
    if len(chosen) == 1:
        ax.plot(grid[0], values)
        ax.set_ylabel("value")
    else:
        _contours(ax, grid, values)
    for axis, i in zip("xy", chosen, strict=False):
        is_log = space.box.log is not None and space.box.log[i, 0]
        ax.set(**{f"{axis}label": labels[i], f"{axis}scale": "log" if is_log else "linear"})
    if result is not None:
        funs = np.asarray(result.minima.fun)
        found = vectors(layout, result.minima.x, "result")[chosen]
        marks = np.column_stack([*found, funs])[np.isfinite(funs), :2]
        if len(chosen) == layout.n:
            ax.scatter(marks[1:, 0], marks[1:, 1], **_OTHERS)
        ax.scatter(marks[:1, 0], marks[:1, 1], **_BEST)
    return ax


def minima(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the distinct minima, coloured by value, with how many random restarts ended at each.

    They are points in one or two variables, and otherwise a line each.
    """
    labels, points, values = _table(_single(result))
    if not values.size:
        raise ValueError(f"result holds no minimum. {result.message}")
    ax = _axes(ax)
    if len(labels) == 1:
        ax.scatter(points[:, 0], values)
        ax.set(xlabel=labels[0], ylabel="value")
        return _with_hits(ax, result, points[:, 0], values)
    shades = ScalarMappable(Normalize(values.min(), values.max()), "viridis")
    ax.figure.colorbar(shades, ax=ax, label="value")
    colours = shades.to_rgba(values)
    if len(labels) == 2:
        ax.scatter(points[::-1, 0], points[::-1, 1], color=colours[::-1], s=60, edgecolor="black")
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return _with_hits(ax, result, *points.T)
    low, high = points.min(0), points.max(0)
    shares = np.where(high > low, points - low, 0.5) / np.where(high > low, high - low, 1)
    for rank in reversed(range(len(values))):
        ax.plot(shares[rank], color=colours[rank], linewidth=1 if rank else 3, marker=".")
    shown = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    ax.set_xticks(shown, [f"{labels[i]}\n{low[i]:.3g} to {high[i]:.3g}" for i in shown])
    ax.tick_params("x", labelrotation=90 if len(shown) > 4 else 0)
    ax.set_yticks([0, 1], ["least", "greatest"])
    return _with_hits(ax, result, np.full(len(values), len(labels) - 1), shares[:, -1])


def _with_hits(ax: Axes, result: Result, across: np.ndarray, up: np.ndarray) -> Axes:
    """Write beside each minimum how often it was hit, if the run made random restarts."""
    if result.smallest_basin < 1:
        hits = np.asarray(result.hits)[np.isfinite(result.minima.fun)]
        for count, *place in zip(hits, across, up, strict=True):
            ax.annotate(f"{count:,}", tuple(place), (5, 3), textcoords="offset points", size=8)
        ax.margins(0.1)
        ax.set_title("random restarts that ended at each minimum", size="medium")
    return ax


def profile(curve: Profile, ax: Axes | None = None, *, rise: float | None = None) -> Axes:
    """Draw a profile: the minimum against the held variable.

    Args:
        curve: What `gdsjax.profile` returned.
        ax: Where to draw. By default, on a new figure.
        rise: Mark this height above the minimum and its interval, and show that part closely.
    """
    if not isinstance(curve, Profile) or np.ndim(curve.fun) != 1:
        raise TypeError(f"curve is a {type(curve).__name__}: pass one result of gdsjax.profile.")
    ax, funs = _axes(ax), np.ma.masked_invalid(np.asarray(curve.fun))
    numeric = is_array(curve.values) and curve.values.ndim == 1
    if numeric:
        order = np.argsort(curve.values)
        ax.plot(np.asarray(curve.values)[order], funs[order], "o" if curve.whole else ".-")
        ax.set_xscale("log" if curve.logarithmic else "linear")
    else:
        ax.plot([str(value) for value in curve.values], funs, "o")
    ax.set(xlabel=curve.variable, ylabel="least value")
    if rise is None:
        return ax
    least = float(curve.minimum)
    ax.axhline(least + rise, color="crimson", linestyle="--", linewidth=1)
    if numeric:
        low, high = map(float, curve.interval(rise))
        ax.axvspan(low, high, color="crimson", alpha=0.12, label=f"{low:.6g} to {high:.6g}")
        ax.legend(loc="upper center")
        if high > low and not curve.whole:
            margin, values = _MARGIN * (high - low), np.asarray(curve.values)
            ax.set_xscale("log" if curve.logarithmic and high > 10 * low else "linear")
            ax.set_xlim(max(low - margin, values.min()), min(high + margin, values.max()))
            ax.set_ylim(least - rise / 4, least + _HEIGHT * rise)
    return ax


def residuals(
    fit: Fit, x: Unchecked = None, data: Unchecked = None, ax: Axes | None = None
) -> Axes:
    """Draw a fit's residuals. With `data`, draw the data and the fitted curve above them.

    Args:
        fit: One fit, whose function returns one real array. Any others are drawn end to end.
        x: The place of each residual, or of each along the last axis. By default, its number.
        data: What was fitted, if the residuals are its plain difference from the model. Of the
            two curves that this allows, the smoother is drawn.
        ax: Where to draw the residuals. By default, on a new figure.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit is a {type(fit).__name__}: pass a result of gdsjax.least_squares.")
    _single(fit)
    left = np.ma.asarray(fit.residuals)
    if left.dtype.kind not in "fiu":
        left = np.ma.asarray(flattened(fit.residuals, np))
    if (where := fit._basis.weighting.where) is not None:
        left = np.ma.masked_where(~np.reshape(where, left.shape), left)
    x = np.arange(left.shape[-1]) if x is None else np.asarray(x)
    for name, given in {"x": x, "data": left if data is None else data}.items():
        if np.shape(given) not in (left.shape, left.shape[-1:]):
            raise ValueError(f"{name} has shape {np.shape(given)}, and the residuals {left.shape}.")
    order = np.argsort(np.broadcast_to(x, left.shape))

    def in_columns(array: Unchecked) -> np.ndarray:
        whole = np.ma.array(np.broadcast_to(array, left.shape), mask=left.mask)
        return np.take_along_axis(whole, order, -1).reshape(-1, left.shape[-1]).T

    ax = _axes(ax)
    if data is not None:
        top = make_axes_locatable(ax).append_axes("top", "200%", pad=0.1, sharex=ax)
        top.plot(in_columns(x), in_columns(data), ".")
        curves = (in_columns(data) + sign * in_columns(left) for sign in (1, -1))
        curve = min(curves, key=lambda curve: (np.diff(curve, 2, 0) ** 2).sum())
        top.plot(in_columns(x), curve, color="black", linewidth=1)
        top.set(ylabel="data and fit")
        top.tick_params(labelbottom=False)
    ax.axhline(0, color="black", linewidth=1)
    ax.plot(in_columns(x), in_columns(left), ".")
    ax.set(ylabel="residual")
    return ax


def front(
    front: Front, ax: Axes | None = None, *, labels: Sequence[str] | None = None, **dots: Unchecked
) -> Axes:
    """Draw a Pareto front, with a third objective as the colour.

    Args:
        front: What `gdsjax.pareto` returned.
        ax: Where to draw. By default, on a new figure.
        labels: The names of the objectives.
        dots: Passed on to Matplotlib's `scatter`.
    """
    if not isinstance(front, Front):
        raise TypeError(f"front is a {type(front).__name__}: pass a result of gdsjax.pareto.")
    if not len(front.fun):
        raise ValueError(f"front has no point to draw. {front.message}")
    columns = np.asarray(front.fun).T
    names = labels or [f"fun[{at}]" for at in range(len(columns))]
    if len(names) != len(columns):
        raise ValueError(f"labels is {labels!r}: give one for each of {len(columns)} objectives.")
    ax = _axes(ax)
    colours = {"c": columns[2]} if len(columns) == 3 else {}
    drawn = ax.scatter(columns[0], columns[1], **colours | dots)
    if len(columns) == 3:
        ax.figure.colorbar(drawn, ax=ax, label=names[2])
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _single(result: Result) -> Result:
    if np.ndim(result.fun):
        raise ValueError("result holds a batch of runs. Pick one, such as result[0].")
    return result


def _table(result: Result) -> tuple[list[str], PyTree, PyTree]:
    """Return the variables' labels, then the minima as rows, then their values."""
    used = np.isfinite(result.minima.fun)
    columns = as_columns(result.minima.x, result._order)
    columns = {name: column for name, column in columns.items() if is_array(column)}
    rows = np.column_stack([*columns.values()])
    return [*columns], rows[used], np.asarray(result.minima.fun)[used]


def _chosen(variables: Sequence[str | int] | None, labels: list[str]) -> list[int]:
    if variables is None:
        return list(range(min(len(labels), 2)))
    wanted = [variables] if isinstance(variables, str | int) else variables
    if len(wanted) not in (1, 2):
        raise ValueError(f"variables is {variables!r}: name one or two of {labels}.")
    return [position_of("variables", variable, labels) for variable in wanted]


def _samples(space: Space, base: np.ndarray, i: int, resolution: int) -> np.ndarray:
    box = space.box
    low, high, at = float(box.lower[i, 0]), float(box.upper[i, 0]), float(base[i])
    is_log = box.log is not None and box.log[i, 0]
    if box.tails is not None and box.tails.where[i, 0]:
        reach = _LOG_RATIO * at if is_log else 2 * (abs(at) or 1)
        low, high = max(low, at - reach), min(high, at + reach)
    samples = (np.geomspace if is_log else np.linspace)(low, high, resolution)
    return np.unique(samples.round()) if box.cell is not None and box.cell[i, 0] else samples


def _contours(ax: Axes, grid: Sequence[np.ndarray], values: np.ma.MaskedArray) -> None:
    """Draw contours at quantiles.

    They are denser near the bottom, since steep walls would hide the valleys.
    """
    if not values.count():
        raise ValueError("fun has no finite value on this slice: choose other variables.")
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0, 1, _CONTOURS) ** 1.5))
    levels = levels if len(levels) > 1 else levels[0] + np.array([-1, 1]) * (1 + abs(levels[0]))
    filled = ax.contourf(*grid, values, levels, norm=BoundaryNorm(levels, 256))
    ax.figure.colorbar(filled, ax=ax, label="value", format="%.3g")
