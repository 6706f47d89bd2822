"""Names for the kinds of value that pass through the library."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
"""An array of NumPy's in a plain call, and of JAX's under a transformation."""

Flag: TypeAlias = Array | np.bool_ | bool
"""One truth value: Python's, NumPy's, or a traced array with no axes."""

Count: TypeAlias = Array | np.integer | int
"""One whole number, likewise."""

PyTree: TypeAlias = Any
"""Arrays and other leaves, nested in containers. Python's types cannot describe the nesting."""

Unchecked: TypeAlias = Any
"""An argument as the user gave it, before it has been checked and put into one form."""

Atom: TypeAlias = Any
"""A variable or a literal of a jaxpr. JAX does not export the types of their parts."""

UserFunction: TypeAlias = Callable[..., PyTree]
"""An objective, a constraint or a function of residuals."""
