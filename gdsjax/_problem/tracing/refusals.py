"""Says why JAX could not trace a function, and what to do about it."""

import re
import traceback

import jax

_BLACKBOX = "or wrap it: gdsjax.blackbox(fun)"
_NEEDS_NUMBERS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_PANDAS = re.compile(
    r"pandas\.|'(Series|DataFrame|\w*Index|(Floating|Integer|NumpyExtension)Array)'"
)


def explained(name: str, error: Exception) -> str | None:
    """Return the message for the user, or None for an error that is the function's own."""
    if not isinstance(error, (*_NEEDS_NUMBERS, TypeError, ValueError)):
        return None
    untraceable = isinstance(error, _NEEDS_NUMBERS) or _assigns_or_converts(error)
    if _PANDAS.search(str(error)) or (untraceable and _passed_through_pandas(error)):
        return f"{name} mixes a pandas object with JAX's arrays. Use its .to_numpy(), {_BLACKBOX}."
    if untraceable:
        return f"{name} cannot be traced by JAX {_advice(error)}."
    return None


def _passed_through_pandas(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(str(frame.f_globals.get("__name__")).startswith("pandas.") for frame, _ in frames)


def _assigns_or_converts(error: Exception) -> bool:
    """Return whether a tracer was stored in an array.

    NumPy then wraps JAX's error, and JAX has none of its own for `x[i] = v`.
    """
    return isinstance(error.__cause__, jax.errors.JAXTypeError) or "immutable" in str(error)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"(a Python `if` or `while` depends on x). Use jnp.where, {_BLACKBOX}"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return (
            f"(it hands x to NumPy or pandas, or indexes their arrays by it). "
            f"Use jax.numpy and its arrays, with .to_numpy() for pandas data, {_BLACKBOX}"
        )
    if "immutable" in str(error):
        return f"(it changes an array in place). Use x.at[i].set(v), {_BLACKBOX}"
    return f"(it needs x as Python numbers, as float() and math do). Use jax.numpy, {_BLACKBOX}"
