"""What a model is made of, found by moving one variable at a time from a point that has a value.

A variable is linear if its own column of the Jacobian stays the same. The columns that do change
are those of its term: a peak's height and width change with its centre.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._methods.archive import column
from gdsjax._methods.base import choose, first_minimum
from gdsjax._types import Array

_NUDGE = 0.037  # of the box
_ROUNDINGS = 100


class Structure(NamedTuple):
    point: Array  # (n,)
    marks: Array  # (n,): see `UnitFitModel.marks`
    moved: Array  # how many variables have been tried; -1 until there is a point
    coupled: Array  # (n, n): moving the first variable changes the second's column

    @staticmethod
    def unknown(like: Array) -> "Structure":
        return Structure(like, like, jnp.int32(-1), jnp.ones((len(like),) * 2, bool))

    @property
    def probing(self) -> Array:
        return (self.moved >= 0) & (self.moved < len(self.point))

    @property
    def linear(self) -> Array:
        """Mark the linear variables, as `(n, 1)`.

        Of two that multiply each other, only the first counts.
        """
        index = jnp.arange(len(self.point))
        alone = ~jnp.diagonal(self.coupled)
        earlier = alone[None] & (index[None] < index[:, None])
        return (alone & ~(self.coupled & earlier).any(1))[:, None]

    def probes(self, lanes: int) -> Array:
        nudges = jnp.where(self.point > 0, -_NUDGE, jnp.full_like(self.point, _NUDGE))
        return self.point[:, None] + jnp.where(self._tried(lanes), nudges[:, None], 0)

    def told(self, points: Array, values: Array, marks: Array) -> "Structure":
        least, lane = first_minimum(values)
        chosen = Structure(column(points, lane), column(marks, lane), jnp.int32(0), self.coupled)

        room = _ROUNDINGS * float(jnp.finfo(marks.dtype).eps) * self.marks[:, None]
        changed = ~(jnp.abs(marks - self.marks[:, None]) <= room)
        tried = self._tried(len(values))
        # A column of zeros shows nothing, and its variable must not pass for linear.
        changed |= tried & (self.marks == 0)[:, None]
        found = (tried[:, None] & changed[None]).any(2)
        coupled = jnp.where(tried.any(1)[:, None], found, self.coupled)
        probed = self._replace(moved=self.moved + len(values), coupled=coupled)
        first = (self.moved < 0) & (least < jnp.inf)
        return choose(first, chosen, choose(self.probing, probed, self))

    def _tried(self, lanes: int) -> Array:
        """Mark the variable that each lane moves in this iteration, as `(n, lanes)`."""
        variables = jnp.arange(len(self.point), dtype=jnp.int32)
        return variables[:, None] == self.moved + jnp.arange(lanes, dtype=jnp.int32)[None]
