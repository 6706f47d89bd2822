"""JAX's private and unstable names, each with what to do when it goes.

tests/host/test_other_jax.py takes them away, so run that first on a new JAX.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend import core

from gdsjax._types import Array, Atom, PyTree

# If these go, look for their new home in `jax.extend.core`, or in JAX's changelog.
Equation: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Var: TypeAlias = core.Var
Jaxpr = Any  # closed or open: one class since JAX 0.11, and two before

# `jax.core` is a legacy module. Without the name, the class is still found from a trace.
try:
    from jax.core import Tracer
except ImportError:
    _seen: list[type] = []
    jax.eval_shape(lambda x: _seen.extend(type(x).__mro__), 0.0)
    Tracer = next(kind for kind in _seen if kind.__name__ == "Tracer")  # type: ignore[assignment,misc]


def is_jaxpr(value: PyTree) -> bool:
    return hasattr(type(value), "eqns")


def jaxpr_and_consts(jaxpr: Jaxpr) -> tuple[Jaxpr, Sequence[PyTree]]:
    """Split a jaxpr into its open form and the values of its `constvars`."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    """List the jaxprs in an equation's parameters.

    JAX's own helper for this has moved between releases.
    """
    return [value for value in jax.tree.leaves(equation.params) if is_jaxpr(value)]


def bind(equation: Equation, inputs: Sequence[PyTree], **changes: PyTree) -> Sequence[PyTree]:
    """Apply one equation to new inputs. If this breaks, follow JAX's own `eval_jaxpr`."""
    primitive = equation.primitive
    params: Any = primitive.get_bind_params(equation.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)  # a pair before 0.10
    with equation.ctx.manager:
        outputs = primitive.bind(*functions, *inputs, **params)
    return outputs if primitive.multiple_results else [outputs]


def run(
    jaxpr: Jaxpr,
    consts: Sequence[PyTree],
    *inputs: PyTree,
    apply: Callable[[Equation, list[PyTree]], Sequence[PyTree]] = bind,
) -> list[PyTree]:
    """Evaluate an open jaxpr. JAX's own function for this takes a class that it means to drop."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: Sequence[Atom]) -> list[PyTree]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def detach(closed: Jaxpr) -> None:
    """Let go of JAX's own float32 copies of NumPy arrays, for equal ones that it does not know.

    While such a copy lives, JAX 0.12 reads it in place of the array, even after that has changed.
    If this breaks, a trace that is kept alive, as by an exception, keeps old data in use.
    """

    def is_copy(value: PyTree) -> bool:
        is_typed = isinstance(value, np.ndarray) and type(value).__name__ == "TypedNdArray"
        return is_typed and not value.weak_type

    jaxpr, consts = jaxpr_and_consts(closed)
    with contextlib.suppress(AttributeError, TypeError):
        for at, value in enumerate(consts):
            if is_copy(value):
                consts[at] = np.asarray(value).view(type(value))  # type: ignore[index]
        for atom in (*jaxpr.outvars, *(a for equation in jaxpr.eqns for a in equation.invars)):
            if isinstance(atom, Literal) and is_copy(atom.val):
                object.__setattr__(atom, "val", atom.val.copy())


def expanded(equation: Equation) -> Jaxpr | None:
    """Trace what an equation computes, if it holds that as Python code.

    These are Lineax's solves, also under `vmap`, and JAX's `custom_root` and its like. With None
    the equation is kept whole, which is right, but compiles again in every call.
    """
    name, params = equation.primitive.name, equation.params
    if name in ("linear_solve", "vprim"):
        compute = equation.primitive.impl
    elif name == "call_hi_primitive" and any(map(is_jaxpr, params["_prim"].params.values())):
        compute = equation.primitive.to_lojax
    else:
        return None
    with equation.ctx.manager:
        return jax.make_jaxpr(functools.partial(compute, **params))(
            *(atom.aval for atom in equation.invars)
        )


def is_sequential_vmap(equation: Equation) -> bool:
    """Return whether this is a `sequential_vmap`.

    A wrong False only costs a compilation in every call.
    """
    rule = equation.params.get("rule")
    owner = getattr(rule, "__module__", None), getattr(rule, "__qualname__", None)
    return owner == ("jax._src.custom_batching", "sequential_vmap.<locals>.rule")


def scan_counts(params: dict[str, Any]) -> tuple[int, int] | None:
    """Return how many of a scan's inputs are constants, and how many are carried.

    With None a scan is kept whole, which is right, but a new number in it compiles again.
    """
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    try:
        constants, carried, _ = params["ft_in"].unpack()
        return (len(constants), len(carried)) if _all_plain(params) else None
    except (KeyError, AttributeError, ValueError):
        return None


def _all_plain(params: dict[str, Any]) -> bool:
    """Differentiation can leave a scan with inputs or outputs that its body does not have."""
    body = jaxpr_and_consts(params["jaxpr"])[0]
    return (len(params["ft_in"]), len(params["ft_out"])) == (len(body.invars), len(body.outvars))


def on_device(array: Array, device: jax.Device | None = None) -> PyTree:
    """Put an array on a device, in a fifth of `jax.device_put`'s time.

    If the shortcut breaks, that function serves by itself.
    """
    if isinstance(array, jax.Array):
        return array
    array = np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
    if device or (jax.config.jax_default_device is None and jax.sharding.get_abstract_mesh().empty):  # type: ignore[attr-defined]
        try:
            return _placer(array.shape, array.dtype, device)(array)
        except Exception:
            pass
    return jax.device_put(array, device)


@functools.lru_cache(maxsize=1024)
def _placer(
    shape: tuple[int, ...], dtype: np.dtype, device: jax.Device | None
) -> Callable[[np.ndarray], jax.Array]:
    from jax._src.interpreters.pxla import batched_device_put

    like = jax.device_put(np.empty(shape, dtype), device)
    kind, sharding, devices = jax.typeof(like), like.sharding, list(like.devices())
    return lambda array: batched_device_put(kind, sharding, [array], devices, committed=False)


def embedded_constants() -> contextlib.AbstractContextManager[object]:
    """Keep a program's constants in its code, so that it takes no arguments but the caller's."""
    try:
        from jax._src.config import embedded_constants_max_bytes
    except ImportError:  # JAX 0.8 always does
        return contextlib.nullcontext()
    return embedded_constants_max_bytes(sys.maxsize)


def call_python(function: Callable[..., None], like: list[PyTree], *inputs: Array) -> list[Array]:
    """Call `function(inputs, outputs)` from a compiled program, on that program's own buffers.

    JAX means to replace this. Without it, the loop that calls out ends after every iteration.
    """
    from jax.experimental.buffer_callback import buffer_callback

    return buffer_callback(lambda _, outputs, *given: function(given, outputs), like)(*inputs)


class Executable:
    """A compiled program from arrays to a list of them, which can be turned into bytes.

    JAX's own dispatch takes a millisecond for a program with a callback, and refuses to save one.
    If any of this breaks, that dispatch serves, and nothing is saved.
    """

    def __init__(self, loaded: Any) -> None:
        self._loaded = loaded

    @staticmethod
    def of(compiled: jax.stages.Compiled) -> Any:
        """Return the executable, unless it takes constants that only JAX's dispatch passes."""
        has_constants = getattr(compiled._params, "const_args", ())
        return compiled if has_constants else Executable(compiled.runtime_executable())

    @staticmethod
    def from_bytes(
        data: bytes, device: jax.Device, callbacks: list[Callable[..., None]]
    ) -> "Executable":
        """Load a saved program.

        Each callback gets a context, the buffers of its inputs, and those of its outputs.
        """
        from jax._src.lib import xla_client

        devices = xla_client.DeviceList((device,))
        return Executable(device.client.deserialize_executable(data, devices, None, callbacks))

    def to_bytes(self) -> bytes:
        return self._loaded.client.serialize_executable(self._loaded)

    def __call__(self, *arrays: PyTree) -> list[PyTree]:
        results = self._loaded.execute_sharded(arrays)
        return [shards[0] for shards in results.disassemble_into_single_device_arrays()]


def trace_state() -> Any:
    """Return what is equal only within one trace. If the name goes, nothing is equal."""
    for module in (core, jax.core):
        if hasattr(module, "get_opaque_trace_state"):
            return module.get_opaque_trace_state(None)
    return object()


def is_batched(tree: PyTree) -> bool:
    """Return whether `vmap` is the innermost transformation of a leaf.

    A wrong False only costs time.
    """
    return any(type(leaf).__name__ == "BatchTracer" for leaf in jax.tree.leaves(tree))


def unchecked_shards() -> contextlib.AbstractContextManager[object]:
    """Inside `shard_map`, do not ask which values vary: the loop mixes them with constants.

    If this setting goes, the caller's own `check_vma=False` does the same.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return contextlib.nullcontext()
    from jax._src import config

    return getattr(config, "_check_vma", contextlib.nullcontext)(False)


def varying_like(tree: PyTree, inputs: PyTree) -> PyTree:
    """After `unchecked_shards`: declare that `tree` varies wherever any of `inputs` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    def axes(leaf: PyTree) -> frozenset[Any]:
        kind: Any = jax.typeof(leaf)
        return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma

    varying = frozenset().union(
        *(axes(a) for a in jax.tree.leaves(inputs) if isinstance(a, Tracer))
    )

    def declared(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, Tracer) or not (new := tuple(varying - axes(leaf))):
            return leaf
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(leaf, new, to="varying")
        return jax.lax.pvary(leaf, new)  # type: ignore[attr-defined]

    return jax.tree.map(declared, tree)


_OF_A_TRACE = ("trace_state", "axis_env_state")  # a thread's work in hand, which is no setting


def thread_settings() -> Callable[[], contextlib.AbstractContextManager[bool]]:
    """Return a context in which another thread has this one's settings. It yields whether it has.

    JAX has no public list of settings, and none at all of those from `jax.make_user_context`.
    With False the work must be left to this thread.
    """
    try:
        from jax._src import config

        values = ((s, s.get_local()) for s in _every_setting(len(config.config_states)))
        changed = [pair for pair in values if pair[1] is not config.config_ext.unset]
        context = config.trace_context()
    except (ImportError, AttributeError):
        return lambda: contextlib.nullcontext(False)

    @contextlib.contextmanager
    def adopted() -> Iterator[bool]:
        with contextlib.ExitStack() as stack:
            for setting, value in changed:
                if callable(setting):  # it may have a hook to run
                    stack.enter_context(setting(value))
                else:
                    stack.callback(setting.set_local, setting.swap_local(value))
            yield config.trace_context() == context

    return adopted


@functools.lru_cache(maxsize=1)
def _every_setting(count: int) -> set[Any]:
    """List the settings. Their `count` changes when a library defines another."""
    from jax._src import config, layout, mesh

    named = {name: value for m in (config, layout, mesh) for name, value in vars(m).items()}
    settings = [value for name, value in named.items() if name not in _OF_A_TRACE]
    settings += config.config_states.values()
    return {value for value in settings if issubclass(type(value), config.config_ext.Config)}
