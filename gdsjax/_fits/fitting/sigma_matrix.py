"""`sigma` as the covariance matrix of the residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_traced, namespace
from gdsjax._types import Array, PyTree

_ASYMMETRY = 1e-5  # in a correlation, which rounding may explain


def whitener(covariance: Array, where: Array, residuals: PyTree, dtype: np.dtype) -> Array:
    """Return the inverse of the Cholesky factor, over the residuals that count.

    A traced matrix that is not a covariance cannot raise, so it leaves the fit without a value.
    """
    if covariance.dtype.kind not in "iuf":
        raise TypeError(f"sigma holds {covariance.dtype}: it must hold real numbers.")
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
