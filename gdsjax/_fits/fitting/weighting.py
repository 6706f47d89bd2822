"""How much each residual counts: `sigma`, `where`, `loss` and `f_scale`."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace, native
from gdsjax._host.checkpoints.identity import digest
from gdsjax._problem.precision import ENABLE_X64
from gdsjax._types import Array, PyTree, Unchecked

LINEAR = "linear"
_FLAT = 1e9  # beyond this the arctangent of the square is constant, in either float type

_ASYMMETRY = 1e-5  # in a correlation, which rounding may explain


class Loss(NamedTuple):
    """One of SciPy's robust losses, of the size of a residual in units of `f_scale`.

    No value squares a large size, which could overflow where the loss itself does not.
    """

    value: Callable[[ModuleType, Array], Array]  # what takes the place of the square
    weight: Callable[[ModuleType, Array], Array]  # its first derivative, over that of the square
    curvature: Callable[[Array], Array]  # likewise its second, from the weight


def _cauchy(xp: ModuleType, size: Array) -> Array:
    larger, smaller = xp.maximum(size, 1), xp.minimum(size, 1)
    return 2 * xp.log(larger) + xp.log1p((smaller / larger) ** 2)


ROBUST = {
    "soft_l1": Loss(
        lambda xp, a: a * (a / (1 + xp.hypot(1, a)) * 2),
        lambda xp, a: 1 / xp.hypot(1, a),
        lambda w: w**3,
    ),
    "huber": Loss(
        lambda xp, a: xp.minimum(a, 1) * (2 * a - xp.minimum(a, 1)),
        lambda xp, a: 1 / xp.maximum(a, 1),
        lambda w: (w == 1).astype(w.dtype),
    ),
    "cauchy": Loss(
        _cauchy,
        lambda xp, a: 1 / (1 + a * a),
        lambda w: w * (2 * w - 1),
    ),
    "arctan": Loss(
        lambda xp, a: xp.arctan(xp.minimum(a, _FLAT) ** 2),
        lambda xp, a: 1 / (1 + a**4),
        lambda w: w * (4 * w - 3),
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Weighting:
    """`sigma` and `where` are as the user gave them, until `matched` makes them vectors.

    A covariance becomes the matrix that makes the residuals independent, each of variance 1.
    """

    sigma: Unchecked = None
    where: Unchecked = None
    f_scale: Unchecked = None  # None for the linear loss
    loss: str = field(default=LINEAR, metadata={"static": True})

    @staticmethod
    def of(sigma: Unchecked, where: Unchecked, loss: Unchecked, f_scale: Unchecked) -> "Weighting":
        if not isinstance(loss, str) or (loss != LINEAR and loss not in ROBUST):
            known = ", ".join(map(repr, (LINEAR, *ROBUST)))
            raise ValueError(f"loss is {loss!r}: it must be one of {known}.")
        scale = namespace(f_scale).asarray(f_scale)
        is_number = scale.shape == () and scale.dtype.kind in "iuf"
        if not is_number or not (is_traced(scale) or 0 < scale < np.inf):
            raise ValueError(f"f_scale is {f_scale!r}: it must be one finite number above 0.")
        return Weighting(sigma, where, None if loss == LINEAR else scale, loss)

    @property
    def is_per_residual(self) -> bool:
        return self.sigma is not None or self.where is not None

    @property
    def is_plain(self) -> bool:
        return not self.is_per_residual and self.loss == LINEAR

    def without_loss(self) -> "Weighting":
        return Weighting(self.sigma, self.where)

    def matched(self, shapes: PyTree, dtype: np.dtype) -> "Weighting":
        """Give `sigma` and `where` an entry for each flat residual.

        The residuals' leaves have `shapes`.
        """
        sigma, where, f_scale = self.sigma, self.where, self.f_scale
        if where is not None:
            where = _flat("where", where, shapes)
            if where.dtype != bool:
                raise TypeError(f"where holds {where.dtype}: it must hold True and False.")
            if not is_traced(where) and not where.any():
                raise ValueError("where is False everywhere, so no residual counts.")
        if _is_covariance(sigma, shapes):
            sigma = _whitener(_array("sigma", sigma), where, shapes, dtype)
        elif sigma is not None:
            sigma = _flat("sigma", sigma, shapes)
            if sigma.dtype.kind not in "iuf":
                raise TypeError(f"sigma holds {sigma.dtype}: it must hold real numbers.")
            sigma = sigma if where is None else namespace(sigma, where).where(where, sigma, 1)
            sigma = _positive("sigma", sigma, dtype)
        if f_scale is not None:
            f_scale = _positive("f_scale", f_scale, dtype)
        return replace(self, sigma=sigma, where=where, f_scale=f_scale)

    def applied(self, residuals: PyTree, xp: ModuleType) -> Array:
        """Turn flat residuals into the vector whose plain sum of squares is the objective."""
        if self.where is not None:  # first, so that a NaN stays out of the derivatives
            residuals = xp.where(xp.broadcast_to(self.where, residuals.shape), residuals, 0)
        if self.sigma is not None and self.sigma.ndim == 2:
            precisely = {} if xp is np else {"precision": "highest"}
            residuals = xp.matmul(residuals, self.sigma.T, **precisely)
        elif self.sigma is not None:
            residuals = residuals / xp.broadcast_to(self.sigma, residuals.shape)
        if self.loss == LINEAR:
            return residuals
        floats, size = np.finfo(residuals.dtype), xp.abs(residuals / self.f_scale)
        least = float(floats.eps) ** 0.5  # below this every loss is the square
        # The root of 0 would have no derivative.
        root = xp.sqrt(ROBUST[self.loss].value(xp, xp.clip(size, least, float(floats.max) / 8)))
        robust = xp.where(residuals < 0, -root, root) * self.f_scale
        return xp.where((size < least) | xp.isinf(residuals), residuals, robust)

    def digests(self) -> dict[str, str | None]:
        """Hash the weights.

        For a checkpoint. A file that has none was saved with the defaults.
        """
        parts = {"sigma": self.sigma, "where": self.where, "f_scale": self.f_scale}
        named = {name: None if part is None else digest(part) for name, part in parts.items()}
        return named | {"loss": None if self.loss == LINEAR else self.loss}


def _is_covariance(sigma: Unchecked, shapes: PyTree) -> bool:
    if sigma is None or isinstance(sigma, dict) or len(getattr(shapes, "shape", ())) != 1:
        return False
    return _array("sigma", sigma).shape == shapes.shape * 2


def _positive(name: str, values: Unchecked, dtype: np.dtype) -> Array:
    """Check that a value is above zero.

    A traced value that is not positive cannot raise, so it leaves the fit without a value.
    """
    with np.errstate(over="ignore"):
        narrow = values.astype(dtype)
    good = (narrow >= np.finfo(dtype).tiny) & (narrow < np.inf)
    if is_traced(good):
        return jnp.where(good, narrow, np.nan)
    if not good.all():
        value = values.flat[good.argmin()]
        if 0 < value < np.inf:
            raise ValueError(
                f"{name} holds {value}, which {dtype} cannot. Change the units, or {ENABLE_X64}."
            )
        raise ValueError(
            f"{name} is {value} for residual {good.argmin()}: it must be finite and above 0. "
            "To leave a residual out, pass where=."
        )
    return narrow


def _flat(name: str, given: Unchecked, shapes: PyTree) -> Array:
    parts = _broadcast(name, given, shapes)
    return namespace(parts).concatenate(parts)


def _broadcast(name: str, given: Unchecked, shapes: PyTree) -> list[Array]:
    """Broadcast to a vector for each leaf of `shapes`, or to two for a complex one."""
    if jax.tree_util.all_leaves([shapes]):
        array = _array(name, given)
        if not _fits(array.shape, shapes.shape):
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast to the residuals' "
                f"{shapes.shape}. Give one value, or one for each residual."
            )
        flat = namespace(array).broadcast_to(array, shapes.shape).ravel()
        return [flat] * (2 if jnp.issubdtype(shapes.dtype, jnp.complexfloating) else 1)
    kinds, structure = _children(shapes)
    if jax.tree_util.all_leaves([given]):
        array, leaves = _array(name, given), jax.tree.leaves(shapes)
        # Residuals that come as a list may be meant as the rows of one array.
        by_row = isinstance(shapes, list | tuple) and array.shape[:1] == (len(kinds),)
        by_row &= not all(_fits(array.shape, leaf.shape) for leaf in leaves)
        parts = list(array) if by_row else [array] * len(kinds)
    else:
        parts, own = _children(given)
        are_lists = isinstance(given, list | tuple) and isinstance(shapes, list | tuple)
        if own != structure and not (are_lists and len(parts) == len(kinds)):
            raise ValueError(
                f"{name} has the structure {own}, and the residuals have {structure}. Give it "
                "theirs, or one value for all."
            )
    pairs = [pair for pair in zip(parts, kinds, strict=True) if pair[1] is not None]
    return [flat for part, kind in pairs for flat in _broadcast(name, part, kind)]


def _children(tree: PyTree) -> tuple[list[PyTree], PyTree]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def _fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], wanted[::-1], strict=False)
    return len(shape) <= len(wanted) and all(own in (1, other) for own, other in pairs)


def _array(name: str, given: Unchecked) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        given = given.filled(0)
    try:
        if is_array(array := namespace(given).asarray(native(given))):
            return array
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} holds {given!r}: the residuals there are an array, so it must be too.")


def _whitener(covariance: Array, where: PyTree, residuals: PyTree, dtype: np.dtype) -> Array:
    """Return the inverse of the Cholesky factor, over the residuals that count.

    A traced matrix that is not a covariance cannot raise, so it leaves the fit without a value.
    """
    if covariance.dtype.kind not in "iuf":
        raise TypeError(f"sigma holds {covariance.dtype}: it must hold real numbers.")
    if is_traced(where) and not is_traced(covariance):
        with contextlib.suppress(ValueError):  # it need only be a covariance where it counts
            return _marginal(_whitener(covariance, None, residuals, dtype), where)
    xp, m = namespace(covariance, where), len(covariance)
    covariance = xp.asarray(covariance).astype(np.float64 if xp is np else dtype)
    identity = xp.eye(m, dtype=covariance.dtype)
    if where is not None:
        covariance = xp.where(where[:m, None] & where[None, :m], covariance, identity)
    with np.errstate(all="ignore"):
        scales = xp.sqrt(xp.diagonal(covariance))
        correlation = covariance / scales[:, None] / scales[None]
    symmetric = (xp.abs(correlation - correlation.T) <= _ASYMMETRY).all()
    if is_traced(correlation):
        factor = jnp.linalg.cholesky(jnp.where(symmetric, correlation, np.nan))
        inverse: Any = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    else:
        inverse = np.tril(np.linalg.inv(_factor(correlation, symmetric)))
    inverse = (inverse / scales[None]).astype(dtype)
    # The real and the imaginary parts each have this covariance.
    parts = 2 if jnp.issubdtype(residuals.dtype, jnp.complexfloating) else 1
    return inverse if parts == 1 else xp.kron(xp.eye(parts, dtype=dtype), inverse)


def _marginal(whitener: Array, where: Array) -> Array:
    """Leave residuals out of a whitener. Its condition is the root of the covariance's."""
    order = jnp.argsort(~where, stable=True)[::-1]
    triangle, back = jnp.linalg.qr(jnp.asarray(whitener)[:, order], "r"), jnp.argsort(order)
    return jnp.where(where[:, None], triangle[back][:, back], 0)


def _factor(correlation: np.ndarray, symmetric: Array) -> np.ndarray:
    fault = "not finite, or has a variance that is not above 0"
    if np.isfinite(correlation).all():
        fault = "not symmetric"
    if symmetric:
        fault = "singular, or has a negative eigenvalue"
        try:
            factor = np.linalg.cholesky(correlation)
            if np.diagonal(factor).min() ** 2 > len(factor) * np.finfo(factor.dtype).eps:
                return factor
        except np.linalg.LinAlgError:
            pass
    raise ValueError(
        f"sigma is a matrix that is {fault}. As the covariance of the residuals it must be "
        "positive definite. For independent residuals, pass a vector of standard deviations."
    )
