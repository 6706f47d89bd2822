"""Whatever `jax.jit` runs, gdsjax runs, with the same values. Nothing here compiles a search."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

from gdsjax._problem.problem import make_problem
from gdsjax._problem.tracing import code, survey
from gdsjax._problem.variables.space import make_space
from tests.plain_jax import POINTS, assert_as_jit, functions_of, measured

pytestmark = [pytest.mark.oldest, pytest.mark.usefixtures("lenient")]

FINE = 1e-10  # float32 cannot add it to 1
WIDE = {
    "number": lambda v, c: (v + (1 + c * FINE)) - (v + 1),
    "array": lambda v, c: v * (jnp.asarray(1 + FINE * np.array([c, 1])) - jnp.ones_like(v)),
    "loop": lambda v, c: lax.fori_loop(0, 3, lambda _, s: s + c * FINE * v, jnp.ones_like(v)) - 1,
    "branch": lambda v, c: lax.cond(v[0] > 1, lambda: 1 + c * FINE * v, lambda: 1 - FINE * v) - 1,
    "integer": lambda v, c: FINE * v * (jnp.asarray(np.array([2**40 + int(c), 1])) // 2**38),
}


@pytest.mark.parametrize("small", WIDE.values(), ids=WIDE)
def test_float64_inside_a_float32_function(small):
    def scaled(c):
        def fun(x):
            with jax.enable_x64(True):
                return (small(x.astype(jnp.float64), c).sum() / FINE).astype(jnp.float32)

        return fun

    def gradient(fun):
        def in_x64(x):
            with jax.enable_x64(True):
                return jax.grad(fun)(x)

        return in_x64

    for c in (2.0, 3.0):
        assert_as_jit(scaled(c), gradient if small is not WIDE["number"] else None)
    assert functions_of(scaled(2.0)).objective.code is functions_of(scaled(2.0)).objective.code


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("passed", [False, True])
def test_a_weak_scalar_in_a_float32_loop(x64, passed, gradients):
    def fun(x, rate):
        return lax.fori_loop(0, 3, lambda _, v: v * rate, x.astype(jnp.float32)).sum()

    @jax.jit
    def values(rate):
        if passed:
            return measured(fun, (rate,), gradients).values
        return measured(lambda x: fun(x, rate), (), gradients).values

    np.testing.assert_allclose(values(0.5), POINTS.sum(0) / 8)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
def test_a_ref_that_is_closed_over(wrap):
    centre = jax.new_ref(jnp.zeros(2))
    fun = wrap(lambda x: jnp.sum((x - centre[...]) ** 2))
    for centre[...] in (jnp.ones(2), jnp.full(2, 3.0)):
        assert_as_jit(fun)


def test_each_point_writes_to_a_ref_of_its_own():
    total = jax.new_ref(jnp.ones(2))

    def fun(x):
        total[...] += x
        return total[...].sum()

    np.testing.assert_allclose(measured(fun).values, 2 + POINTS.sum(0))
    np.testing.assert_array_equal(total[...], 1)


@pytest.mark.parametrize("looped", [False, True])
def test_a_local_ref(looped):
    def fun(x):
        ref = jax.new_ref(jnp.zeros(2))

        def write(i, _):
            ref[i] = 1.5 * x[i]

        if looped:
            lax.fori_loop(0, 2, write, None)
        else:
            ref[...] = x
        return jnp.sum(ref[...] ** 2)

    assert_as_jit(fun)


def root(x, c):
    def newton(f, y):
        return lax.fori_loop(0, 20, lambda _, y: y - f(y) / jax.grad(f)(y), y)

    return lax.custom_root(lambda y: y**3 - c * x.sum(), 1.0, newton, lambda g, y: y / g(1.0))


HOLD_PYTHON = {
    "custom_root": (root, jax.grad),
    "sequential_vmap": (
        lambda x, c: jax.custom_batching.sequential_vmap(lambda v: jnp.sin(c * v))(x).sum(),
        None,
    ),
    "reduce": (lambda x, c: lax.reduce(c * x, 0.0, lambda a, b: a + b + a * b, (0,)), jax.jacfwd),
}


@pytest.mark.parametrize(("fun", "gradient"), HOLD_PYTHON.values(), ids=HOLD_PYTHON)
def test_an_operation_that_holds_a_python_function_compiles_once(fun, gradient, compilations):
    for c in (2.0, 3.0):
        assert_as_jit(lambda x, c=c: fun(x, c), gradient)
    compilations.clear()
    measured(lambda x: fun(x, 4.0))
    assert not compilations


def test_reductions_that_differ_are_told_apart():
    for c in (1.0, 2.0):
        assert_as_jit(lambda x, c=c: lax.reduce(x, 0.0, lambda a, b: a + b + c * a * b, (0,)), None)


def test_what_has_no_rule_for_vmap():
    double = Primitive("double")
    double.def_abstract_eval(lambda x: x)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    assert_as_jit(lambda x: double.bind(x).sum(), None)
    assert_as_jit(lambda x: io_callback(np.sum, x[0], x, ordered=True), None)


@pytest.mark.parametrize(
    ("module", "step"),
    [(survey, "_read"), *((code, s) for s in ("replay", "estimate"))],
)
def test_a_reading_that_fails_is_done_without(module, step, monkeypatch):
    def fail(*_):
        raise RuntimeError

    monkeypatch.setattr(module, step, fail)
    monkeypatch.setattr(code, "_codes", code.Cache(4))
    for c in (2.0, 3.0):
        assert_as_jit(
            lambda x, c=c: jax.nn.relu(x @ np.full((2, 2), c) - 1).sum(), understood=False
        )
    scaled = jax.jit(lambda c: measured(lambda x: c * x.sum()).values)
    np.testing.assert_allclose(scaled(3.0), 3 * POINTS.sum(0))


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize(
    "use",
    [
        lambda x, c: x * c,
        lambda x, c: jax.nn.relu(x * c),
        lambda x, c: jax.jit(lambda x: x * c)(x),
        lambda x, c: lax.fori_loop(0, 1, lambda _, v: v * c, x),
    ],
    ids=["plain", "rule", "jit", "loop"],
)
def test_an_array_changed_in_place_while_its_trace_is_kept(use, dtype, shape):
    factor, kept = np.zeros(shape, dtype), []
    gc.disable()  # JAX reuses its copy of the array while anything at all refers to that
    try:
        for factor[...] in (2, 3):
            space = make_space([(0, 2)] * 2)
            kept.append(make_problem(lambda x: use(x, factor).sum(), (), (), *space))
            values = kept[-1].functions.measure(POINTS.astype(np.float32), None, 2).values
            np.testing.assert_allclose(values, factor.max() * POINTS.sum(0))
    finally:
        gc.enable()
