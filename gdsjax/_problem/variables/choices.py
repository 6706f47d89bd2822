"""The options of a `Choice`. The search sees their index, in an order of our own."""

import re
from dataclasses import dataclass
from numbers import Real

import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, loose_leaves, namespace
from gdsjax._types import Array, PyTree, Unchecked

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True, eq=False)
class ChoiceOptions:
    """They are sorted, so that the search cannot depend on how the list was written."""

    path: str
    objects: tuple[PyTree, ...]
    table: Array | None  # the same as one array, if they are numbers or arrays of one shape
    ordered: bool  # they are numbers

    @staticmethod
    def of(path: str, options: Unchecked) -> "ChoiceOptions":
        if (
            isinstance(options, str | dict)
            or not np.iterable(options)
            or not (listed := list(options))
        ):
            raise ValueError(
                f"bounds{path} is Choice({options!r}): pass a list of one option or more."
            )
        ordered = all(isinstance(o, Real) or (is_array(o) and not o.shape) for o in listed)
        if not is_traced(loose_leaves(listed)):
            listed.sort(key=float if ordered else description)
        return ChoiceOptions(path, tuple(listed), _stacked(listed), ordered)

    def picked(self, index: Unchecked, as_objects: bool) -> PyTree:
        """Return the options at `index`, which may have axes.

        Only `as_objects` is sure to keep them.
        """
        if not is_traced(index) and (as_objects or self.table is None):
            if not np.ndim(index):
                return self.objects[int(index)]
            if self.table is not None:
                return np.asarray(self.table)[np.asarray(index)]
            return np.fromiter(self.objects, object, len(self.objects))[np.asarray(index)]
        if self.table is None:
            raise TypeError(
                f"bounds{self.path} is a Choice of {self.objects[0]!r} and others, which JAX "
                "cannot hold. Give numbers or arrays of one shape, or use gdsjax.blackbox(fun) "
                "outside jit and vmap."
            )
        return jnp.asarray(self.table)[index]

    def index(self, name: str, value: Unchecked) -> PyTree:
        """Return the index of the option that `value` is."""
        for at, option in enumerate(self.objects):
            if option is value:
                return at
        if (
            self.table is not None
            and (given := _stacked([value])) is not None
            and given.shape[1:] == self.table.shape[1:]
        ):
            xp = namespace(self.table, given)
            table, given = (
                xp.asarray(a).astype(float).reshape(len(a), -1) for a in (self.table, given)
            )
            # It may have been through float32.
            gaps = (xp.abs(table - given) - np.finfo(np.float32).eps * xp.abs(table)).max(1)
            if is_traced(gaps) or gaps.min() <= 0:
                return xp.abs(table - given).max(1).argmin()
        elif (text := description(value)) in (known := [*map(description, self.objects)]):
            return known.index(text)
        raise ValueError(f"{name}{self.path} is {value!r}, which is not one of its options.")


def description(option: PyTree) -> str:
    """Describe an option without addresses, so that the text is the same in every process."""
    shown = np.asarray(option).tolist() if is_array(option) else option
    return _ADDRESS.sub("", repr((shown, getattr(shown, "__dict__", None))))


def _stacked(options: list[PyTree]) -> Array | None:
    if not all(isinstance(option, Real | list | tuple) or is_array(option) for option in options):
        return None
    try:
        table = namespace(loose_leaves(options)).asarray(options)
    except (TypeError, ValueError):
        return None
    return table if is_array(table) else None
