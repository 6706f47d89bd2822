"""Models from other libraries."""

import diffrax
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax

pytestmark = pytest.mark.usefixtures("lenient")


def test_diffrax_oscillator():
    times = jnp.linspace(0, 6, 25)

    def field(t, y, p):
        return jnp.array([y[1], -p["stiffness"] * y[0] - p["damping"] * y[1]])

    def misfit(p, data):
        term, start, saved = diffrax.ODETerm(field), jnp.array([1.0, 0]), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 6, 0.1, start, p, saveat=saved).ys
        return jnp.sum((path[:, 0] - data) ** 2)

    # The closed form for a stiffness of 9.04 and a damping of 0.4.
    data = jnp.exp(-0.2 * times) * (jnp.cos(3 * times) + 0.2 / 3 * jnp.sin(3 * times))
    bounds = {"stiffness": gdsjax.Real(0.1, 100, log=True), "damping": (0, 3)}
    x = gdsjax.minimize(
        misfit, bounds, (data,), method="gds", restarts=4, target=1e-7, max_evals=20_000
    ).x
    np.testing.assert_allclose([x["stiffness"], x["damping"]], [9.04, 0.4], rtol=1e-3)


def test_equinox_controller_with_a_cost_that_counts():
    def steps_away(policy):
        def step(state, _):
            speed = state[1] + 0.1 * jnp.clip(policy(state)[0], -1, 1)
            position = state[0] + 0.1 * speed
            return jnp.array([position, speed]), jnp.abs(position) > 0.05

        return jax.lax.scan(step, jnp.array([1.0, 0.0]), length=60)[1].sum()

    policy = eqx.nn.MLP(2, 1, 2, 1, jnp.tanh, key=jax.random.key(0))
    result = gdsjax.minimize(steps_away, (-5, 5), x0=policy, method="gds", max_evals=20_000)
    assert result.x.activation is policy.activation
    assert steps_away(policy) > 50
    assert steps_away(result.x) == result.fun <= 18  # full thrust, then full braking, takes 20


def test_flax_parameters():
    model, inputs = nn.Dense(1), jnp.array([[0.0, 1], [1, 0], [1, 1]])
    start = {"model": model.init(jax.random.key(0), inputs), "step": jnp.int32(7)}

    def loss(p):
        return jnp.sum((model.apply(p["model"], inputs)[:, 0] - jnp.array([2, 3, 4])) ** 2)

    x = gdsjax.minimize(loss, None, x0=start, restarts=4, max_evals=12_000).x
    np.testing.assert_allclose(x["model"]["params"]["kernel"][:, 0], [2, 1], atol=1e-3)
    assert x["step"] == 7


def test_a_stiff_solver(compilations):
    def fitted(rate):
        def misfit(x):
            term = diffrax.ODETerm(lambda t, y, k: -k * y)
            steps, solver = diffrax.PIDController(rtol=1e-4, atol=1e-6), diffrax.Kvaerno3()
            path = diffrax.diffeqsolve(
                term, solver, 0, 1, 0.1, 1.0, x[0], stepsize_controller=steps, throw=False
            )
            return (path.ys[0] - np.exp(-rate)) ** 2

        return gdsjax.minimize(misfit, [(0, 3)], method="gds", max_evals=300).x

    np.testing.assert_allclose(fitted(1.0), 1, rtol=0.02)
    compilations.clear()
    np.testing.assert_allclose(fitted(2.0), 2, rtol=0.02)
    assert not compilations
