"""The ways to describe a variable in `bounds`."""

from dataclasses import dataclass

from gdsjax._types import Unchecked


@dataclass(frozen=True)
class Real:
    """An array of real variables. `None` leaves a side open; `log` searches the logarithm.

    With `periodic`, as for an angle, `low` and `high` are one point, which the search crosses.
    """

    low: Unchecked
    high: Unchecked
    shape: int | tuple[int, ...] = ()
    log: bool = False
    periodic: bool = False


@dataclass(frozen=True)
class Integer:
    """An array of whole numbers from `low` to `high`, both included."""

    low: Unchecked
    high: Unchecked
    shape: int | tuple[int, ...] = ()


@dataclass(frozen=True)
class Bounds:
    """Lower and upper bounds as two arrays, or two pytrees of one structure."""

    lower: Unchecked
    upper: Unchecked


@dataclass(frozen=True)
class Choice:
    """One of a list: numbers or arrays for a JAX function, and any objects for a `blackbox`.

    Numbers are neighbours by size. Other options have no order.
    """

    options: Unchecked
