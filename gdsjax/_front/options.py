"""The keywords of `minimize`, which fits and profiles take too: checked, and made into a task."""

import inspect
import math
import time
from numbers import Integral, Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gdsjax._arrays import is_array, is_traced, namespace
from gdsjax._methods.adaptive import Adaptive
from gdsjax._methods.base import Method
from gdsjax._methods.gds import GDS
from gdsjax._methods.gradient import Gradient
from gdsjax._problem.functions.has_aux import without_aux
from gdsjax._problem.functions.wrappers import is_blackbox
from gdsjax._problem.problem import Problem, accepts
from gdsjax._search.census import MOST_RESTARTS, restarts_for
from gdsjax._search.clock import MAX_ITERATIONS, Clock
from gdsjax._search.loop import Devices
from gdsjax._search.stopping import BLACK_BOX_PRODUCT, LEAST_PRODUCT
from gdsjax._search.summary import MOST_FINAL_DRAWS
from gdsjax._search.task import Plan, Task
from gdsjax._types import Array, PyTree, Unchecked, UserFunction
from gdsjax._warnings import warn

AUTO, MARQUARDT = "auto", "marquardt"
# For `Search`, "auto" stands for the adaptive method.
_METHODS: dict[str, Method] = {
    AUTO: Adaptive(),
    "adaptive": Adaptive(),
    "gds": GDS(),
    "gradient": Gradient(),
}
_FINAL_SHARE = 20  # of the budget, for the fresh estimate of a noisy result
UNLIMITED = 2**100


class Options(NamedTuple):
    x0: PyTree = None
    starts: PyTree = None
    method: Unchecked = "auto"
    restarts: Unchecked = None
    max_evals: Unchecked = None
    target: Unchecked = None
    max_time: Unchecked = None
    key: Unchecked = 0
    constraints: Unchecked = ()
    integrality: Unchecked = None
    callback: Unchecked = None
    progress: Unchecked = None
    checkpoint: Unchecked = None
    devices: Unchecked = None
    block_size: Unchecked = None
    has_aux: Unchecked = False
    smallest_basin: Unchecked = None
    is_auto: bool = True  # no method is named
    started: float = 0.0  # time.monotonic() at the call

    @staticmethod
    def check_names(caller: str, options: dict[str, Unchecked]) -> None:
        known = [name for name in Options._fields if name not in ("is_auto", "started")]
        if unknown := sorted(options.keys() - set(known)):
            raise TypeError(
                f"{caller} got {unknown[0]}=, but minimize's keywords are {', '.join(known)}."
            )

    def checked(self) -> "Options":
        """Return these options with the method, the devices and the budget each in one form."""
        started = time.monotonic()
        method, devices = as_method(self.method), as_devices(self.devices)
        max_evals = None if self.max_evals is None else as_max_evals(self.max_evals)
        check_monitors(self.max_time, self.callback)
        if not isinstance(self.has_aux, bool | np.bool_):
            raise TypeError(f"has_aux is {self.has_aux!r}: it must be True or False.")
        return self._replace(
            method=method,
            devices=devices,
            max_evals=max_evals,
            smallest_basin=as_share(self.smallest_basin),
            is_auto=is_named(self.method, AUTO),
            started=started,
        )

    def without_aux(self, name: str, fun: UserFunction) -> tuple[PyTree, "Options"]:
        """Return the function as the search sees it. A black box's last call leaves the budget."""
        if not self.has_aux:
            return fun, self
        if is_blackbox(fun) and self.max_evals is not None:
            return without_aux(name, fun), self._replace(max_evals=self.max_evals - 1)
        return without_aux(name, fun), self

    @property
    def traceable(self) -> tuple[PyTree, ...]:
        return self.key, self.target, self.max_evals

    @property
    def several_hosts(self) -> bool:
        return len({device.process_index for device in self.devices or ()}) > 1

    def refuse_the_host(self) -> None:
        """Raise if a call under a transformation has an option that needs the host."""
        asked = self._replace(progress=self.progress or None)
        for name in ("max_time", "callback", "progress", "checkpoint"):
            if getattr(asked, name) is not None:
                raise ValueError(
                    f"{name} needs the host, so it cannot be used under jit, vmap or grad. "
                    "Leave it out, or call minimize outside the transformation: it compiles itself."
                )


def is_named(method: Unchecked, name: str) -> bool:
    return isinstance(method, str) and method.lower() == name


def as_method(method: Unchecked) -> Method:
    if isinstance(method, Adaptive | GDS | Gradient):
        return method
    if isinstance(method, str) and method.lower() in _METHODS:
        return _METHODS[method.lower()]
    if is_named(method, MARQUARDT):
        raise ValueError("method is 'marquardt', which needs residuals: use gdsjax.least_squares.")
    raise ValueError(
        f"method is {method!r}: it must be 'auto', 'adaptive', 'gradient', 'gds', or one of "
        "gdsjax.Adaptive(...), gdsjax.Gradient() and gdsjax.GDS(...)."
    )


def as_number(name: str, value: Unchecked) -> PyTree:
    """Check that a value is a number, and return it as Python's or as a tracer."""
    if is_array(value) and value.shape == ():
        if is_traced(value):
            return value
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} is {value!r}: it must be a number, or None.")
    if value != value:
        raise ValueError(f"{name} is NaN: it must be a number, or None.")
    return value


def as_max_evals(max_evals: Unchecked) -> PyTree:
    count = as_number("max_evals", max_evals)
    if is_traced(count):
        return count
    return int(min(max(count, -UNLIMITED), UNLIMITED))


def as_share(smallest_basin: Unchecked) -> float | None:
    if smallest_basin is None:
        return None
    share = as_number("smallest_basin", smallest_basin)
    if is_traced(share):
        raise TypeError("smallest_basin is traced, but it sets the plan: pass a plain number.")
    if not 0 < share < 1:
        raise ValueError(
            f"smallest_basin is {share!r}: it must be a share of the box above 0 and below 1, "
            "such as 0.001 for a thousandth."
        )
    if restarts_for(share) > MOST_RESTARTS:
        raise ValueError(
            f"smallest_basin is {share!r}, which needs {restarts_for(share):.2g} restarts, and "
            f"the limit is {MOST_RESTARTS:,}. Pass 1e-6 or more, or narrow the bounds."
        )
    return float(share)


def check_monitors(max_time: Unchecked, callback: Unchecked) -> None:
    if max_time is not None and not is_traced(max_time) and as_number("max_time", max_time) <= 0:
        raise ValueError(f"max_time is {max_time!r}: it must be a positive number of seconds.")
    if callback is None:
        return
    ours = (
        "It is called with one Result, as callback(result), and returns True to stop the run. "
        "What differential_evolution passes as xk is result.x."
    )
    if not callable(callback) or not accepts(callback, None):
        raise TypeError(f"callback is {callback!r}, which cannot take one argument. {ours}")
    if inspect.isfunction(callback) and "convergence" in inspect.signature(callback).parameters:
        warn(f"callback has the parameters that differential_evolution passes. {ours}")


def as_devices(devices: Unchecked) -> Devices:
    if devices is None:
        return None
    listed = tuple(np.ravel(devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ValueError(f"devices is {devices!r}: pass JAX devices, such as jax.devices().")
    if len(set(listed)) < len(listed):
        raise ValueError("devices names a device twice: list each one once.")
    return listed


def key_words(key: Unchecked) -> Array:
    """Turn a key into two 32-bit words.

    An int, and the JAX keys of either style that are made from it, give the same words.
    """
    if isinstance(key, Integral):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if is_array(key):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                words = jax.random.key_data(key)
                return words if len(words) == 2 else words[:2] + words[-2:]
        elif key.shape == (2,) and key.dtype == np.uint32:
            return key
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return key_words(jax.random.key(key) if is_traced(key) else int(key))
    raise TypeError(f"key is {key!r}: it must be an int or one JAX key. For several, use jax.vmap.")


def make_task(
    plan: Plan,
    problem: Problem,
    key: Unchecked,
    evaluations: Unchecked = UNLIMITED,
    target: Unchecked = None,
    stops_itself: bool = False,
) -> Task:
    """Join a plan and a problem with the key, the budget and the target.

    Only whole iterations are run, so `nfev` falls short of the budget by less than one.
    """
    starts = problem.space.starts
    opening = (
        1 if starts is None or is_traced(starts.count) else -(-int(starts.count) // plan.batch)
    )
    least = opening * plan.batch + plan.noisy
    if is_traced(evaluations):
        draws = jnp.clip(evaluations // _FINAL_SHARE, 1, MOST_FINAL_DRAWS) * int(plan.noisy)
        iterations = jnp.maximum(evaluations - draws, 0) // plan.batch
    elif evaluations < least:
        purpose = "one poll of each restart" if opening == 1 else "the starts"
        raise ValueError(
            f"max_evals is {evaluations}, too few for {purpose} "
            f"(restarts={plan.islands * plan.lanes}). The least that works is {least}."
        )
    else:
        spare = min(
            evaluations // _FINAL_SHARE, MOST_FINAL_DRAWS, evaluations - opening * plan.batch
        )
        draws = max(spare, 1) * plan.noisy
        iterations = min((evaluations - draws) // plan.batch, MAX_ITERATIONS)
    return Task(
        plan=plan,
        space=problem.space,
        functions=problem.functions,
        limits=problem.limits,
        key=key_words(key),
        target=_rounded_down(-math.inf if target is None else as_number("target", target), plan),
        budget=Clock.of(iterations),
        stops_itself=np.bool_(stops_itself),
        has_nan=problem.has_nan,
        reference=np.full((), -np.inf, plan.layout.dtype),
        evidence=np.float32(BLACK_BOX_PRODUCT if problem.functions.hosted else LEAST_PRODUCT),
        final_draws=namespace(draws).asarray(draws).astype(np.int32),
    )


def _rounded_down(target: Unchecked, plan: Plan) -> PyTree:
    """Round the target down to the search's float type.

    So that a value which reaches it in float32 also does when the user compares them.
    """
    dtype = plan.layout.dtype
    if is_traced(target):
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = dtype.type(target)
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > target else rounded
