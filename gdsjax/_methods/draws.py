"""Random numbers as a hash of a seed, the iteration and the position in the array.

`jax.random` would cost more than the rest of an iteration, to compile and to run. This hash is a
few integer operations that fuse into their consumer, and it gives the same bits on every device.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from gdsjax._types import Array

_GOLDEN = 0x9E3779B9
_WORD = 2**32
# Shifts and multipliers of MurmurHash3's finaliser (Austin Appleby, public domain).
_ROUNDS = ((16, 0x85EBCA6B), (13, 0xC2B2AE35))
_LAST_SHIFT = 16


def scramble(word: Array) -> Array:
    """Mix a 32-bit word, so that every input bit affects every output bit. It is a bijection."""
    for shift, multiplier in _ROUNDS:
        word = lax.bitwise_xor(word, lax.shift_right_logical(word, np.uint32(shift)))
        word = lax.mul(word, np.uint32(multiplier))
    return lax.bitwise_xor(word, lax.shift_right_logical(word, np.uint32(_LAST_SHIFT)))


class Stream(NamedTuple):
    """The random numbers of one iteration of one island."""

    counter: Array  # uint32; steps through all words, so the pulse cannot fall into a short cycle
    pulse: Array  # uint32; a hash of the key and of every counter so far

    @staticmethod
    def of(key: Array, island: Array) -> "Stream":
        """Make the stream of an island, from the two words of the user's key."""
        seed = scramble(scramble(key[1] + np.uint32(_GOLDEN)) + island.astype(jnp.uint32))
        return Stream(seed, scramble(seed ^ key[0]))

    def next(self) -> "Stream":
        return Stream(self.counter + np.uint32(_GOLDEN), scramble(self.pulse + self.counter))

    def bits(self, purpose: int, shape: tuple[int, ...]) -> Array:
        """Draw random words. Draws for different purposes are independent."""
        position = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        offset = np.uint32((purpose + 1) * _GOLDEN % _WORD)
        return scramble(scramble(position + offset) ^ self.pulse)

    def uniform(self, purpose: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Draw numbers strictly between 0 and 1."""
        kept = min(jnp.finfo(dtype).nmant, 31)
        top = lax.shift_right_logical(self.bits(purpose, shape), np.uint32(32 - kept))
        return (top.astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept
