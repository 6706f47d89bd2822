"""Models from other libraries give what plain `jax.jit` does. Nothing here compiles a search."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import numpyro
import optimistix as optx
import pytest
from jax.experimental import checkify, sparse
from jax.experimental.ode import odeint
from numpyro.infer.util import log_density

from tests.plain_jax import assert_as_jit, functions_of
from tests.support import flax_nnx

pytestmark = pytest.mark.usefixtures("lenient")

MATRIX = np.array([[3.0, 1.0], [1.0, 2.0]])
DATA = np.linspace(0.2, 1, 8)


def decay(x, solver, rate=1.0, **options):
    term = diffrax.ODETerm(lambda t, y, k: -rate * k * y)
    steps = diffrax.PIDController(rtol=1e-3, atol=1e-5)
    return diffrax.diffeqsolve(
        term, solver, 0, 1, 0.1, x[1:], x[0], stepsize_controller=steps, max_steps=256, **options
    )


def event(x):
    halved = diffrax.Event(lambda t, y, args, **_: y[0] - 0.8 * x[1], optx.Newton(1e-4, 1e-4))
    return decay(x, diffrax.Tsit5(), event=halved).ts[0]


def root(x):
    return optx.root_find(lambda y, x: y**3 + y - x, optx.Newton(1e-5, 1e-5), x, x).value.sum()


def linear_solve(x, solver):
    operator = lx.MatrixLinearOperator(MATRIX + jnp.diag(x), lx.positive_semidefinite_tag)
    return lx.linear_solve(operator, x, solver).value.sum()


def equinox_network(x):
    network = eqx.nn.MLP(2, 1, 4, 1, jax.nn.softplus, key=jax.random.key(0))
    return eqx.filter_jit(network)(eqx.error_if(x, x[0] < 0, "negative"))[0]


def flax_network(x):
    nnx = flax_nnx()
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(2, 3, rngs=rngs), nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.2, rngs=rngs)
    return nnx.gelu(nnx.Sequential(*layers)(jnp.stack([x, x**2, jnp.sin(x)]))).sum()


def numpyro_density(x):
    def model():
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 2))
        scale = numpyro.sample("scale", numpyro.distributions.Gamma(2, 1))
        with numpyro.plate("data", len(DATA)):
            numpyro.sample("y", numpyro.distributions.StudentT(4, mean, scale), obs=DATA)

    return -log_density(model, (), {}, {"mean": x[0], "scale": x[1]})[0]


def checked(x):
    def logarithm(x):
        checkify.check(x[0] > 1, "too small")
        return jnp.log(x).sum()

    return checkify.checkify(logarithm, checkify.all_checks)(x)[1]


def dense_algebra(x):
    matrix = MATRIX + jnp.diag(x)
    parts = (
        jnp.linalg.solve(matrix, x),
        jnp.linalg.eigvalsh(matrix),
        jnp.linalg.cholesky(matrix),
        jnp.linalg.svd(matrix, compute_uv=False),
        jnp.linalg.slogdet(matrix)[1],
        jnp.linalg.lstsq(matrix, x)[0],
        jax.scipy.linalg.expm(-matrix),
    )
    return sum(part.sum() for part in parts)


SPARSE = sparse.BCOO.fromdense(np.diag([1.0, 2.0]))
MODELS = {
    "diffrax explicit": lambda x: decay(x, diffrax.Tsit5()).ys.sum(),
    "diffrax implicit": lambda x: decay(x, diffrax.Kvaerno3()).ys.sum(),
    "diffrax event": event,
    "optimistix": root,
    "lineax direct": lambda x: linear_solve(x, lx.Cholesky()),
    "lineax iterative": lambda x: linear_solve(x, lx.CG(1e-5, 1e-5)),
    "lineax under vmap": lambda x: jax.vmap(linear_solve, (0, None))(x + MATRIX, lx.LU()).sum(),
    "equinox": equinox_network,
    "flax nnx": flax_network,
    "numpyro": numpyro_density,
    "odeint": lambda x: odeint(lambda y, t, k: -k * y, x[1], DATA, x[0], rtol=1e-5).sum(),
    "sparse": lambda x: jnp.sum((SPARSE @ x) ** 2),
    "conjugate gradients": lambda x: jax.scipy.sparse.linalg.cg(lambda v: SPARSE @ v, x)[0].sum(),
    "checkify": checked,
    "fft": lambda x: jnp.abs(jnp.fft.rfft(jnp.sin(x[0] * DATA + x[1]))).sum(),
    "linalg": dense_algebra,
}


CLOSED_FORMS = {
    "diffrax explicit": lambda x: x[1] * jnp.exp(-x[0]),
    "diffrax implicit": lambda x: x[1] * jnp.exp(-x[0]),
    "diffrax event": lambda x: -np.log(0.8) / x[0],
    "odeint": lambda x: (x[1] * jnp.exp(-x[0] * (DATA - DATA[0]))).sum(),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model(name):
    closed_form = CLOSED_FORMS.get(name)
    assert_as_jit(MODELS[name], tolerance=5e-3 if closed_form else 1e-3, closed_form=closed_form)


def test_a_stiff_solve_with_a_new_number_shares_its_code():
    solver = diffrax.ImplicitEuler
    first, second = (
        functions_of(lambda x, rate=rate: decay(x, solver(), rate).ys.sum()) for rate in (0.1, 0.2)
    )
    assert first.objective.code is second.objective.code
    value = second.measure(np.ones((2, 2), np.float32), None, 2).values
    np.testing.assert_allclose(value, np.exp(-0.2), rtol=1e-2)
