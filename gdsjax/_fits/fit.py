"""What a fit returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from gdsjax._arrays import is_array, namespace
from gdsjax._fits.errors.propagation import propagated
from gdsjax._fits.fitting.weighting import Weighting
from gdsjax._problem.derivatives.differences import BoundedPoint
from gdsjax._problem.functions.wrappers import require_callable
from gdsjax._result import Missing, Result, as_pytree, show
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
_MOST_ROWS, _MOST_SHAPES = 30, 4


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
        return super()._rows() | {"residuals": f"shape {listed}", "dof": dof}

    def _point_rows(self) -> dict[str, str]:
        if np.ndim(self.fun):
            errors = jax.tree.leaves_with_path(self.stderr)
            return super()._point_rows() | {
                f"stderr{jax.tree_util.keystr(path)}": show(leaf)
                for path, leaf in errors
                if is_array(leaf)
            }
        errors, structure = jax.tree.flatten_with_path(self.stderr)
        flattened: Any = structure.flatten_up_to  # type: ignore[attr-defined]
        codes, rows = iter(np.asarray(self.missing).tolist()), {}
        for (path, error), value in zip(errors, flattened(self.x), strict=True):
            if not is_array(error):
                continue
            numeric = np.shape(error) or is_array(value) or isinstance(value, int | float)
            for index in np.ndindex(error.shape):
                name = f"x{jax.tree_util.keystr(path)}{list(index) if index else ''}"
                number, code = np.asarray(value)[index] if numeric else value, next(codes)
                text = f"{number:.7g}" if numeric else repr(value)
                # Rounding can hide what the data do determine.
                is_narrow = code == Missing.UNDETERMINED and error.dtype == np.float32
                rows[name] = (
                    f"{text} ({_REASONS[Missing(code)]}{' in float32' if is_narrow else ''})"
                    if code
                    else f"{text} ± {np.asarray(error)[index]:.3g}"
                )
        shown = dict(list(rows.items())[:_MOST_ROWS])
        return shown | ({"...": f"{len(rows) - len(shown)} more"} if len(rows) > len(shown) else {})
