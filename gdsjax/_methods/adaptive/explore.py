"""Exploring, as in the paper: long steps along the axes of the periodic function."""

import jax.numpy as jnp

from gdsjax._methods.adaptive.state import AdaptiveState, Move, Poll
from gdsjax._types import Array

SHORTEST = 0.015  # of a step; the longest is the width of the box
MOST_ITERATIONS = 20
PATIENCE = 11  # iterations without a decrease
HANDOVER_SIZE = 0.013
NEIGHBOUR_SHARE = 0.4  # of an integer's steps go to the next integer


def reach(draws: Array, cell: Array | None, unordered: Array | None) -> Array:
    """Draw the length of each step: log-uniform, since the spacing of the minima is unknown."""
    real = jnp.exp(draws * jnp.log(jnp.asarray(SHORTEST, draws.dtype)))
    if cell is None:
        return real
    whole = jnp.maximum(jnp.floor((cell / 0.75) ** (draws / (1 - NEIGHBOUR_SHARE)) / cell), 1)
    if unordered is not None:
        whole = jnp.where(unordered, jnp.ceil(draws * (1 / cell - 1)), whole)
    return jnp.where(cell > 0, whole * cell, real)


def is_over(age: Array, idle: Array) -> Array:
    return (age >= MOST_ITERATIONS) | (idle >= PATIENCE)


def move(lanes: AdaptiveState, poll: Poll, over: Array) -> tuple[Move, Array]:
    """Try all improving steps together. Say also whether this centre is fit to step from."""
    sound = poll.centre <= lanes.value
    improves = sound[None] & (jnp.minimum(poll.plus, poll.minus) < poll.centre[None])
    step = jnp.where(improves, jnp.where(poll.plus < poll.minus, lanes.reach, -lanes.reach), 0)
    zero = jnp.zeros_like(step)
    return Move(step, jnp.where(over[None], HANDOVER_SIZE, zero + 1), zero, zero), sound
