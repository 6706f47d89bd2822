"""Shares an island's iterations between its method and that method's helpers, by one rule.

After its turn a helper waits for a multiple of that turn's length. The multiple is small if the
turn lowered the best value faster than the method was doing, and each loss multiplies it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from gdsjax._arrays import materialised
from gdsjax._methods.base import Context, Helper, Progress, Report, choose
from gdsjax._types import Array, PyTree

OWN, OPENING = 0, -1  # whose turn it is. The helpers count from 1
FIRST_BACKOFF, LEAST_BACKOFF, BACKOFF_GROWTH = 0.75, 0.1, 4.0
PACE_MEMORY = 0.3
PACE_KEPT = 0.3  # the share of its present pace that the method is expected to keep up
DESCENT_MEMORY, STEEP_DESCENT = 3.0, 0.4  # see `Turns.descent`


class Account(NamedTuple):
    wait: Array  # the method's iterations until this helper may have a turn
    backoff: Array  # that multiple
    wins: Array


class Turn(NamedTuple):
    whose: Array
    length: Array  # so far
    gain: Array  # likewise
    most_backoff: Array  # the least that the helper has reported in it

    @staticmethod
    def of(whose: Array, zero: Array) -> "Turn":
        return Turn(whose, zero, zero, zero + jnp.inf)


class Turns(NamedTuple):
    turn: Turn
    pace: Array  # the running mean of the method's gain in an iteration
    descent: Array  # by how many factors of e it has lowered a positive value, in the last third
    handover: Array  # a helper has found the best point, and no restart has yet begun there
    accounts: dict[str, Account]
    helpers: dict[str, PyTree]  # their states

    @staticmethod
    def initial(
        helpers: tuple[Helper, ...], start: Array, from_user: Array, context: Context
    ) -> "Turns":
        zero = jnp.zeros((), start.dtype)
        return Turns(
            Turn.of(jnp.int32(first_turn(helpers)), zero),
            zero,
            zero,
            jnp.bool_(False),
            {helper.name: Account(zero, zero + FIRST_BACKOFF, zero) for helper in helpers},
            {helper.name: helper.init(start, from_user, context) for helper in helpers},
        )

    def seen_by(self, helper: Helper, progress: Progress) -> Progress:
        _, backoff, wins = self.accounts[helper.name]
        return progress._replace(
            step=self.turn.length, is_ahead=backoff <= FIRST_BACKOFF, wins=wins
        )

    def after_own(self, helpers: tuple[Helper, ...], progress: Progress, gain: Array) -> "Turns":
        """Take in an iteration of the method, which has lowered the best value by `gain`."""
        accounts = {
            name: account._replace(wait=jnp.maximum(account.wait - progress.stride, 0))
            for name, account in self.accounts.items()
        }
        gain, value, age = jnp.where(gain < jnp.inf, gain, 0), progress.best_value, progress.age
        fall = jnp.where(value > 0, gain / (value + gain), 0)
        return self._replace(
            pace=self.pace + PACE_MEMORY * (gain - self.pace),
            descent=self.descent * age / (age + DESCENT_MEMORY) + fall,
            accounts=accounts,
        )._passed_on(helpers, progress)

    def after_help(
        self, helpers: tuple[Helper, ...], at: int, progress: Progress, gain: Array, report: Report
    ) -> "Turns":
        """Take in an iteration of a helper, and judge its turn if that is over."""
        helper, (whose, length, gained, most) = helpers[at], self.turn
        turn = Turn(whose, length + 1, gained + gain, jnp.minimum(most, report.most_backoff))
        going_on = self._replace(turn=turn, helpers=self.helpers | {helper.name: report.state})

        least_pace = helper.least_gain * jnp.abs(progress.best_value) / progress.age
        won = turn.gain > jnp.maximum(PACE_KEPT * self.pace, least_pace) * turn.length
        wait, backoff, wins = self.accounts[helper.name]
        lost = jnp.minimum(BACKOFF_GROWTH * backoff, turn.most_backoff)
        backoff = jnp.where(won, LEAST_BACKOFF, lost)
        account = Account(
            wait + backoff * turn.length * progress.stride, backoff, wins + won.astype(wins.dtype)
        )
        accounts = self.accounts | {helper.name: account}
        for earlier in helpers[:at]:  # these are quicker, and can build on what it has won
            old = accounts[earlier.name]
            accounts[earlier.name] = choose(won, Account(0 * wait, backoff, old.wins), old)
        over = going_on._replace(handover=self.handover | (turn.gain > 0), accounts=accounts)
        return choose(materialised(report.is_over), over._passed_on(helpers, progress), going_on)

    def _passed_on(self, helpers: tuple[Helper, ...], progress: Progress) -> "Turns":
        """Begin the turn of the first helper that is due, or else the method's own."""
        whose = jnp.int32(OWN)
        for number, helper in reversed(list(enumerate(helpers, 1))):
            is_due = (self.accounts[helper.name].wait < 1) & helper.is_ready(progress)
            whose = jnp.where(is_due, number, whose)
        whose = jnp.where(self.descent < STEEP_DESCENT, whose, OWN)  # it is closing in on zero
        return self._replace(turn=Turn.of(whose, jnp.zeros_like(self.pace)))


def first_turn(helpers: tuple[Helper, ...]) -> int:
    return 1 if helpers and helpers[0].goes_first else OWN
