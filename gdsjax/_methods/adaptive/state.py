"""What a lane of the adaptive method remembers, and what passes between its parts."""

from typing import NamedTuple

from gdsjax._types import Array

EXPLORE, CONVERGE, SMOOTH = range(3)

# The search step, as multiples of the way from the base to the centre. The first is the centre.
LINE = (1.0, 2.2, 0.45, 0.1)
YOUTH, FEW_VARIABLES = 100, 3  # polls; with more variables, one execution takes most of them


class Shares(NamedTuple):
    """What the island has spent on smoothing, and what it has had for it."""

    iterations: Array
    credit: Array  # iterations that smoothing is owed
    best_smoothed: Array  # the best value that smoothing has reached from a random point
    best_direct: Array  # and the best of any execution that did not smooth


class AdaptiveState(NamedTuple):
    """Points are unfolded, and "in the frame" means as weights of the edges."""

    phase: Array
    age: Array  # iterations in this phase
    base: Array  # the best point of this execution
    value: Array  # its value; infinite until it is measured
    centre: Array  # where the poll is made: a guess at a better point than the base
    frame: Array
    size: Array  # of the frame
    reach: Array  # this iteration's random length for each axis that is explored
    step: Array  # in the frame. Converge: centre - base. Smooth: the path of recent steps
    slope: Array  # converge: the gradient at the base, in the frame. Smooth: the path, unframed
    retry: Array  # the last guess failed, so this centre is a safe one
    pace: Array  # the running mean of the decrease in an iteration
    idle: Array  # iterations since the last decrease
    calm: Array  # the share of recent polls whose centre beat every vertex
    log_rate: Array  # the logarithm of smoothing's learning rate
    independent: Array  # the execution began at a random point
    smoothed: Array  # the execution began by smoothing
    checking: Array  # the execution began where another converged, to see if that is a minimum
    converged: Array  # at the last iteration
    shares: Shares

    @property
    def young(self) -> Array:
        """Return whether a lone restart in few variables is in its first polls.

        A lone restart may be stopped at any moment, so it values new starts over last digits.
        """
        n, count = self.base.shape
        return (self.shares.iterations < YOUTH) & (count == 1 and n <= FEW_VARIABLES)


class Poll(NamedTuple):
    """The values of an iteration."""

    centre: Array
    plus: Array  # at centre + edge, for each edge
    minus: Array  # at centre - edge: the paper's rotated simplex
    line_value: Array  # the best of the search step
    line_multiple: Array  # and its entry in LINE
    vertex_value: Array  # the best vertex
    vertex: Array  # and its offset from the centre, in the frame
    spread: Array  # from the best vertex to the worst


class Move(NamedTuple):
    """What a phase makes of a poll. `frame.deform` takes the last three."""

    step: Array  # to the next centre, in the new frame
    stretch: Array
    shear: Array
    direction: Array
