"""Judges from the residuals how much evidence a fit needs before it stops.

Residuals that follow each other hold a signal, which a better fit might explain. If they look like
white noise, little is left for it. But that test is blind in data that has no order, where the
residuals of a wrong fit look like noise too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from gdsjax._arrays import namespace
from gdsjax._methods.archive import column
from gdsjax._methods.base import choose, first_minimum
from gdsjax._types import Array

# The residuals' autocorrelation, in standard errors. Noise passes these in 1 fit of 23 and of 90.
LIKE_NOISE, PATTERN = 2.5, 3.0
# Some fit must have shown this, which takes about 25 residuals, or noise is no evidence.
PLAIN_PATTERN = 6.5
WRONG = 1.02  # a sum of squares so many times the best is that of another fit
NOISE_PATIENCE, DOUBT_PATIENCE = 0.15, 10.0


class Whiteness(NamedTuple):
    """What the autocorrelation of the residuals has shown so far."""

    least: Array  # the best value of any lane
    pattern: Array  # and `UnitFitModel.pattern` there
    most_pattern: Array  # at any point
    first: Array  # the best value of the first iteration that had one
    worst_like_noise: Array  # the highest value at which a descent has ended with no pattern

    @staticmethod
    def unknown(dtype: DTypeLike) -> "Whiteness":
        zero = jnp.zeros((), dtype)
        return Whiteness(zero + jnp.inf, zero, zero, zero, zero)

    def told(self, values: Array, patterns: Array, ended: Array) -> "Whiteness":
        """Take in each lane's value and pattern, and whether its descent has ended."""
        value, lane = first_minimum(values)
        least, pattern = choose(value < self.least, (value, column(patterns, lane)), self[:2])
        like_noise = jnp.where(ended & (patterns < LIKE_NOISE) & (values < jnp.inf), values, 0)
        return Whiteness(
            least=least,
            pattern=pattern,
            most_pattern=jnp.maximum(self.most_pattern, jnp.nan_to_num(patterns).max()),
            first=jnp.where(self.least == jnp.inf, value, self.first),
            worst_like_noise=jnp.maximum(self.worst_like_noise, like_noise.max()),
        )

    def patience(self, descending: Array) -> Array:
        """Return the stopping rule's factor. `descending` holds the present descents' values."""
        xp, least, pattern = namespace(self, descending), self.least, self.pattern
        is_blind = self.worst_like_noise > WRONG * least
        is_noise = (pattern < LIKE_NOISE) & (self.most_pattern > PLAIN_PATTERN) & ~is_blind
        # Nothing is left beside a perfect fit either. But equations may have more roots.
        eps = float(jnp.finfo(pattern.dtype).eps)
        is_noise |= (least <= eps**2 * self.first) & (pattern != jnp.inf)
        is_converged = (descending.min(-1) > least) | (least == 0)
        patience = xp.where((pattern > PATTERN) | is_blind, DOUBT_PATIENCE, xp.ones_like(pattern))
        return xp.where(is_noise & is_converged, NOISE_PATIENCE, patience)
