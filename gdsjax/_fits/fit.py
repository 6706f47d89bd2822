"""What a fit returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._arrays import is_array, namespace
from gdsjax._fits.errors.propagation import propagated
from gdsjax._fits.fitting.residuals import flattened
from gdsjax._fits.fitting.weighting import LINEAR, Weighting
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.functions.wrappers import require_callable
from gdsjax._result import Missing, Result, as_pytree
from gdsjax._tables import entries, in_order, label, show
from gdsjax._types import Array, Count, PyTree

_REASONS = {
    Missing.FIXED: "fixed",
    Missing.INTEGER: "no error: it is an integer or a choice",
    Missing.BOUND: "no error: a bound holds it",
    Missing.CONSTRAINT: "no error: the constraints pin it",
    Missing.NO_GRADIENT: "no error: the residuals have no derivative there",
    Missing.UNDETERMINED: "± inf: the data do not determine it",
    Missing.NO_FREEDOM: "± inf: there are no more residuals than variables",
    Missing.NO_DATA: "no error: no residual counts",
    Missing.SKIPPED: "no error: it was not computed",
    Missing.ROUGH: "no error: the residuals are too rough to tell",
}
_MOST_ROWS, _MOST_SHAPES, _MOST_PAIRS = 30, 4, 5
_STRONG = 0.9  # of a correlation between variables
_PLAIN, _CHANCE = 0.3, 4  # of one between neighbouring residuals; and in its standard errors
_LEAST_VARIANCE = 1e-250  # as in lmfit


class FitDetails(NamedTuple):
    """What later questions about a fit need. Variables are in the order of `covariance`."""

    weighting: Weighting
    site: BoundedPoint
    factor: Array  # the products of its columns are the correlations
    counted: Count  # residuals
    unit_rise: Array  # of `fun`, at one standard error
    freedom: Array  # the degrees with which that is known: infinite with `absolute_sigma`


@as_pytree
@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A `Result` whose `fun` is the sum of squares, after `sigma`, `where` and `loss`.

    Attributes:
        residuals: What the function returns at `x`.
        stderr: The standard errors, in the structure and the units of `x`. It is 0 for a fixed
            variable, infinite for one that the data cannot determine, and NaN for an integer or
            one that a bound holds or the constraints pin.
        covariance: Over the variables in the order of `jax.flatten_util.ravel_pytree(x)`.
        missing: In that order, a code for why an error is missing, or 0. The `repr` spells it out.
        dof: The residuals that count, less the variables that are free.
    """

    residuals: PyTree = None
    stderr: PyTree = None
    covariance: PyTree = None
    missing: PyTree = None
    dof: Count | None = None
    _basis: PyTree = None

    @property
    def correlation(self) -> Array:
        """Return the correlations, in the order of `covariance`.

        They are NaN for a variable that has no ordinary error.
        """
        xp = namespace(self._basis.factor, self.missing)
        factor, known = xp.asarray(self._basis.factor), xp.asarray(self.missing) == 0
        products = xp.clip((factor[..., None] * factor[..., None, :]).sum(-3), -1, 1)
        products = xp.where(np.eye(known.shape[-1], dtype=bool), 1, products)
        products = xp.where(known[..., None] & known[..., None, :], products, np.nan)
        return products.astype(self.covariance.dtype)

    @property
    def redchi(self) -> Array:
        """Return the reduced χ². This, `aic` and `bic` are lmfit's, and NaN with a robust loss."""
        xp, squares, count, varied = self._counts()
        return squares / xp.maximum(count - varied, 1)

    @property
    def aic(self) -> Array:
        """Return Akaike's criterion. Of two models of the same data, the lower is the better."""
        xp, squares, count, varied = self._counts()
        return count * xp.log(xp.maximum(squares / count, _LEAST_VARIANCE)) + 2 * varied

    @property
    def bic(self) -> Array:
        """Return the Bayesian criterion, which as a rule charges more for a variable."""
        xp, _, count, varied = self._counts()
        return self.aic + (xp.log(count) - 2) * varied

    def _counts(self) -> tuple[Any, Array, Array, Array]:
        """Return an array module, the sum of squares, and the numbers of data and variables."""
        xp = namespace(self.fun, self.missing)
        squares = xp.asarray(self.fun) * (1 if self._basis.weighting.loss == LINEAR else np.nan)
        counts = (self._basis.counted, (xp.asarray(self.missing) != Missing.FIXED.value).sum(-1))
        count, varied = (xp.asarray(part).astype(squares.dtype) for part in counts)
        return xp, squares, count, varied

    def propagate(self, g: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """Return `g(x)` and its standard errors, to first order.

        `g` returns an array or a pytree, and outside a transformation it may be NumPy code. An
        error is infinite if it depends on a variable that the data do not determine, and NaN if on
        one whose error cannot be trusted. A variable that a bound holds is taken as given.
        """
        require_callable("g", g)
        if np.ndim(self.fun):
            raise TypeError(
                "This is a batch of fits: use jax.vmap(lambda f: f.propagate(g))(fits)."
            )
        return propagated(g, self)

    def _rows(self) -> dict[str, str]:
        axes = np.ndim(self.fun)
        shapes = [str(np.shape(leaf)[axes:]) for leaf in jax.tree.leaves(self.residuals)]
        listed = ", ".join(shapes[:_MOST_SHAPES]) + (", ..." if shapes[_MOST_SHAPES:] else "")
        dof = show(self.dof)
        if self._basis is not None:
            counted = np.asarray(self._basis.counted)
            free = counted - np.asarray(self.dof)
            dof += f" ({show(counted[()])} residuals, {show(free)} free variables)"
        rows = super()._rows() | {"residuals": f"shape {listed}", "dof": dof}
        if axes or self._basis is None:
            return rows
        redchi = "" if np.isnan(self.redchi) else f"{self.redchi:.4g}"
        more = {"reduced χ²": redchi, "correlations": self._pairs(), "caution": self._caution()}
        return rows | {name: text for name, text in more.items() if text}

    def _pairs(self) -> str:
        """List the strongest correlations between variables."""
        if not len(self._basis.factor):  # the errors were skipped
            return ""
        paths = [path for path, error in entries(self.stderr).items() if is_array(error)]
        places = [*in_order(dict(zip(paths, range(len(paths)), strict=True)), self._order).items()]
        order = [at for _, at in places]
        pairs = np.triu(np.nan_to_num(np.asarray(self.correlation)[np.ix_(order, order)]), 1)
        strong = sorted(np.argwhere(np.abs(pairs) >= _STRONG), key=lambda at: -abs(pairs[*at]))
        lines = [
            f"{label(places[i][0])} and {label(places[j][0])}: {pairs[i, j]:+.3f}"
            for i, j in strong
        ]
        return "\n".join(lines[:_MOST_PAIRS] + ["..."] * (len(lines) > _MOST_PAIRS))

    def _caution(self) -> str:
        weighting = jax.tree.map(np.asarray, self._basis.weighting)
        with np.errstate(all="ignore"):
            pulls = weighting.applied(flattened(self.residuals, np).astype(float), np)
            pulls = pulls if weighting.where is None else pulls[weighting.where]
            serial = pulls[1:] @ pulls[:-1] / (pulls @ pulls)
        if not serial > max(_PLAIN, _CHANCE / max(len(pulls), 1) ** 0.5):
            return ""
        return (
            f"Neighbouring residuals are correlated ({serial:+.2f}), so the errors are too small. "
            "The model may lack a term, or sigma may need to be a covariance."
        )

    def _columns(self) -> dict[str, PyTree]:
        return {"value": self.x, "stderr": self.stderr}

    def _point_rows(self) -> dict[str, str]:
        if np.ndim(self.fun):
            return super()._point_rows() | self._leaf_rows("stderr", self.stderr)
        errors, structure = jax.tree.flatten_with_path(self.stderr)
        leaves_of: Any = structure.flatten_up_to  # type: ignore[attr-defined]
        codes, rows = iter(np.asarray(self.missing).tolist()), {}
        for (path, error), value in zip(errors, leaves_of(self.x), strict=True):
            if not is_array(error):
                continue
            numeric = np.shape(error) or is_array(value) or isinstance(value, int | float)
            for index in np.ndindex(error.shape):
                name = f"{jax.tree_util.keystr(path)}{list(index) if index else ''}"
                number, code = np.asarray(value)[index] if numeric else value, next(codes)
                text = f"{number:.7g}" if numeric else repr(value)
                # Rounding can hide what the data do determine.
                is_narrow = code == Missing.UNDETERMINED and error.dtype == np.float32
                rows[name] = (
                    f"{text} ({_REASONS[Missing(code)]}{' in float32' if is_narrow else ''})"
                    if code
                    else f"{text} ± {np.asarray(error)[index]:.3g}"
                )
        shown = {f"x{name}": rows[name] for name in [*in_order(rows, self._order)][:_MOST_ROWS]}
        return shown | ({"...": f"{len(rows) - len(shown)} more"} if len(rows) > len(shown) else {})
