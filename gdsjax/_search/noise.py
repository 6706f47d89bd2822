"""Noise: the best point is a champion that must keep beating challengers on shared draws.

For a round, every lane measures the champion, the archive's best, and the mean of its own
positions in the round before, all with the random numbers of its poll. The best mean wins.
Rounds grow with the run, so the comparisons sharpen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from gdsjax._methods.base import Place, choose
from gdsjax._methods.draws import Stream
from gdsjax._search.record import Record, best_index
from gdsjax._types import Array

ROWS = 3
_ROUND_SHARE = 8  # a round lasts this fraction of the run so far
_LONGEST_ROUND = 4096
_LEAST_DRAWS = 16  # behind an estimate that may count as reaching the target
_STANDARD_ERRORS = 3
_KEY_DRAW = 202


class Tournament(NamedTuple):
    entrants: Array  # (n, ROWS, lanes), in the unit box; row 0 is the champion
    positions: Array  # (n, lanes): the sum over this round
    gaps: Array  # (ROWS, lanes): the sum of each entrant's value less the champion's
    total: Array  # the sum of the champion's values
    squares: Array  # and of their squares, about the last estimate
    iterations: Array  # into this round
    length: Array
    level: Array  # the champion's mean less the first champion's
    ceiling: Array  # a value that the champion's mean is very likely below

    @staticmethod
    def initial(start: Array) -> "Tournament":
        n, lanes = start.shape
        zero = jnp.zeros((), start.dtype)
        return Tournament(
            entrants=jnp.broadcast_to(start[:, :1, None], (n, ROWS, lanes)),
            positions=jnp.zeros_like(start),
            gaps=jnp.zeros((ROWS, lanes), start.dtype),
            total=zero,
            squares=zero,
            iterations=jnp.int32(0),
            length=jnp.int32(1),
            level=zero,
            ceiling=zero + jnp.inf,
        )


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def with_entrants(
    tournament: Tournament, place: Place, points: Array, stream: Stream
) -> tuple[Array, Array]:
    """Add the entrants to an iteration's points. Return the keys too: a lane's points share one."""
    lanes = tournament.gaps.shape[1]
    points = jnp.concatenate([points, place(tournament.entrants).reshape(len(points), -1)], 1)
    words = stream.bits(_KEY_DRAW, (2, 1, lanes))
    return points, jnp.broadcast_to(words, (2, points.shape[1] // lanes, lanes)).reshape(2, -1)


def relative(tournament: Tournament, values: Array) -> Array:
    """Subtract the champion's value on the same draw. Noise that only adds cancels exactly."""
    return values - _finite(values[-ROWS])[None] + tournament.level


def judged(
    tournament: Tournament,
    record: Record,
    batch: Record,
    positions: Array,
    best: Array,
    iteration: Array,
) -> tuple[Tournament, Record]:
    """Count one iteration's draws of the entrants, and close the round if it is due."""
    entrants = jax.tree.map(lambda field: field[..., -tournament.gaps.size :], batch)
    values = entrants.value.reshape(tournament.gaps.shape)
    lanes = values.shape[1]
    tournament = tournament._replace(
        positions=tournament.positions + positions,
        gaps=tournament.gaps + (values - _finite(values[:1])),
        total=tournament.total + _finite(values[0]).sum(),
        squares=tournament.squares + ((values[0] - _finite(record.value)) ** 2).sum(),
        iterations=tournament.iterations + 1,
    )
    iterations = tournament.iterations.astype(values.dtype)
    means = tournament.gaps / iterations
    shared = jnp.broadcast_to(means[:-1].mean(1, keepdims=True), (ROWS - 1, lanes))
    gaps = jnp.concatenate([shared, means[-1:]]).ravel()
    winner = best_index(gaps, entrants.infeasibility)

    draws = iterations * lanes
    estimate = tournament.total / draws + gaps[winner]
    error = jnp.sqrt(tournament.squares) / draws
    champion = tournament.entrants.reshape(len(positions), -1)[:, winner]
    rows = (champion[:, None], best[:, None], tournament.positions / iterations)
    reopened = Tournament.initial(positions)._replace(
        entrants=jnp.stack(jnp.broadcast_arrays(*rows), 1),
        length=jnp.clip(iteration // _ROUND_SHARE, 1, _LONGEST_ROUND),
        level=tournament.level + _finite(gaps[winner]),
        ceiling=jnp.where(draws >= _LEAST_DRAWS, estimate + _STANDARD_ERRORS * error, jnp.inf),
    )
    crowned = entrants.at(winner)._replace(value=estimate)
    return choose(
        tournament.iterations >= tournament.length, (reopened, crowned), (tournament, record)
    )
