"""Every call solves the function as it is now, and compiles only what is new."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import NonlinearConstraint

import gdsjax
from gdsjax._cache import Cache
from gdsjax._host import programs
from gdsjax._problem.problem import make_problem
from gdsjax._problem.tracing import code
from gdsjax._problem.variables.space import make_space
from tests.support import BOX

LINE = BOX[:1]


def solve(fun, *args, **options):
    result = gdsjax.minimize(fun, LINE, args, **{"method": "gds", "max_evals": 600} | options)
    return pytest.approx(float(result.x[0]), abs=2e-3)


class Model:
    centre = 1.0

    def misfit(self, x):
        return jnp.sum((x - self.centre) ** 2)


def test_an_attribute_that_changes():
    model = Model()
    for model.centre in (1.0, 3.0):
        assert solve(model.misfit) == model.centre
        assert solve(lambda x, model: model.misfit(x), model) == model.centre


@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize(
    "use",
    [
        lambda x, c: x - c,
        lambda x, c: jax.nn.softplus(x - c) - np.float32(np.log(2)),
        lambda x, c: jax.jit(lambda x: x - c)(x),
        lambda x, c: lax.fori_loop(0, 2, lambda _, v: v - jnp.asarray(c) / 2, x),
    ],
)
def test_an_array_changed_in_place(use, shape, lenient):
    centre = np.zeros(shape)
    gc.disable()  # JAX reuses its copy of the array while anything at all refers to that
    try:
        for centre[...] in (1.0, 3.0):
            assert solve(lambda x: jnp.sum(use(x, centre) ** 2)) == centre.item()
            assert solve(lambda x, c: jnp.sum(use(x, c) ** 2), centre) == centre.item()
    finally:
        gc.enable()


def test_an_array_changed_in_place_after_an_interrupt(lenient):
    def interrupt(_):
        raise KeyboardInterrupt

    def fun(x):
        return jnp.sum((x - centre) ** 2)

    centre = np.ones(1)
    with pytest.raises(gdsjax.Interrupted) as kept:
        solve(fun, callback=interrupt)
    centre[:] = 3
    assert solve(fun) == 3
    assert np.isfinite(kept.value.result.fun)


def test_a_scipy_constraint_that_reads_a_loop_variable():
    above = NonlinearConstraint(lambda x: x[0] - least, 0, np.inf)
    for least in (1.0, 3.0):
        assert solve(jnp.sum, constraints=above, max_evals=3000) == least


NESTINGS = {
    "plain": lambda x, c: x - c,
    "array": lambda x, c: x - jnp.array([c]),
    "jit": lambda x, c: jax.jit(lambda x: x - np.array([c], np.float32) / 2 - c / 2)(x),
    "scan": lambda x, c: lax.scan(lambda v, w: (v - w * c, v), x, jnp.full(4, 0.25))[0],
    "while": lambda x, c: lax.while_loop(
        lambda s: s[0] < c, lambda s: (s[0] + c / 2, s[1] - c / 2), (jnp.zeros(()), x)
    )[1],
    "cond": lambda x, c: lax.cond(x[0] > c, lambda: x - c, lambda: c - x),
    "custom_jvp": lambda x, c: jax.nn.relu(x - c) + jax.nn.relu(c - x),
    "checkpoint": lambda x, c: jax.checkpoint(lambda x: x - c)(x),
    "solve": lambda x, c: jnp.linalg.solve(jnp.full((1, 1), c), x) - 1,
    "random": lambda x, c: (x - c) * (1 + jax.random.uniform(jax.random.key(0))),
}


@pytest.mark.parametrize("residual", NESTINGS.values(), ids=NESTINGS)
@pytest.mark.oldest
def test_a_new_number_is_seen_and_compiles_nothing(residual, compilations):
    assert solve(lambda x: jnp.sum(residual(x, 1.0) ** 2)) == 1
    compilations.clear()
    assert solve(lambda x: jnp.sum(residual(x, 3.0) ** 2)) == 3
    assert solve(lambda x, c: jnp.sum(residual(x, c) ** 2), 2.5) == 2.5
    assert not compilations


DIFFERENCES = {
    "power": lambda x, c: jnp.abs(x) ** float(c),
    "integer power": lambda x, c: x**c,
    "index": lambda x, c: (x * jnp.arange(9.0))[c],
    "length": lambda x, c: lax.fori_loop(0, c, lambda _, v: 2 * v, x),
    "order": lambda x, c: (x - x**2, x**2 - x)[c - 2],
    "direction": lambda x, c: lax.scan(
        lambda v, w: (v * v + w, None), x, jnp.arange(2.0), reverse=c == 2
    )[0],
    "callback": lambda x, c: jax.pure_callback(lambda v: c * np.asarray(v), x, x),
    "platform": lambda x, c: lax.platform_dependent(x, cpu=lambda x: x * c, default=jnp.sin),
    "opaque": lambda x, c: lax.custom_linear_solve(lambda v: v / c, x, lambda _, b: b * c),
    "signed zero": lambda x, c: jnp.copysign(x, 0.0 if c == 2 else -0.0),
}


@pytest.mark.parametrize("varied", DIFFERENCES.values(), ids=DIFFERENCES)
@pytest.mark.oldest
def test_functions_that_differ_are_told_apart(varied):
    points = np.array([[0.5, 1.5]], np.float32)
    for c in (2, 3):

        def fun(x, c=c):
            return varied(x, c).sum()

        functions = make_problem(fun, (), (), *make_space(LINE)).functions
        expected = [fun(jnp.asarray(x)) for x in points.T]
        np.testing.assert_allclose(functions.measure(points, None, 2).values, expected, rtol=1e-6)


def test_a_callback_with_its_defaults():
    assert solve(lambda x: jax.pure_callback(np.cosh, x[0], x[0] - 2)) == 2


def test_a_branch_that_must_not_run():
    def halvings(x):
        def count():
            return lax.while_loop(lambda s: s[0] != 0, lambda s: (s[0] // 2, s[1] + 1), (x[0], 0.0))

        return lax.cond(x[0] > 0, lambda: count()[1], lambda: 9.0) + (x[0] - 0.5) ** 2

    assert solve(halvings, block_size=1) == 0.5


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
def test_the_users_arrays_are_freed(wrap):
    def run():
        closed, passed = jnp.linspace(0, 1, 7), np.linspace(0, 1, 7)
        solve(wrap(lambda x, a: jnp.sum(jax.nn.softplus(x[0] - closed) * a)), passed)
        return weakref.ref(closed), weakref.ref(passed)

    references = run()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_compiled_programs_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_programs", Cache(2.5))
    monkeypatch.setattr(code, "_codes", Cache(2.5))
    alive = []
    for power in range(2, 7):
        solve(lambda x, power=power: jnp.sum((x - 1) ** power))
        gc.collect()
        alive.append(len(jax.devices()[0].client.live_executables()))
    assert alive[-1] <= alive[2]
