"""Many problems at once, against SciPy and against the same problems alone."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import gdsjax
from gdsjax import Status
from gdsjax._batch import batch as running
from tests.support import assert_same, bowl, start_python

TIMES = np.linspace(0, 4, 40, dtype=np.float32)
RNG = np.random.default_rng(0)
TRUTH = RNG.uniform([1, 2], [3, 18], (60, 2))
DATA = (TRUTH[:, :1] * np.cos(TRUTH[:, 1:] * TIMES) + RNG.normal(0, 0.05, (60, 40))).astype("f")
VALID = np.ones(DATA.shape, bool)


def solve(data, valid):
    return gdsjax.least_squares(
        lambda p: p[0] * jnp.cos(p[1] * TIMES) - data, [(0, 5), (0, 20)], where=valid
    )


@pytest.fixture(scope="module")
def fits():
    return gdsjax.batch(solve)(DATA, VALID)


def first(tree, rows):
    return jax.tree.map(lambda array: array[rows], tree)


def test_against_curve_fit(fits):
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(fits))
    assert "60 CONVERGED" in repr(fits)
    for x, stderr, data, truth in zip(fits.x, fits.stderr, DATA, TRUTH, strict=True):
        expected, covariance = curve_fit(lambda t, a, w: a * np.cos(w * t), TIMES, data, truth)
        np.testing.assert_allclose(x, expected, rtol=1e-4)
        np.testing.assert_allclose(stderr, np.diag(covariance) ** 0.5, rtol=1e-2)


def test_a_result_depends_on_its_own_row_alone(fits, monkeypatch, compilations, tmp_path):
    np.save(tmp_path / "data.npy", DATA[::-3])
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    for cores in (1, 3):
        monkeypatch.setattr(running, "usable_cores", lambda cores=cores: cores)
        assert_same(gdsjax.batch(solve)(mapped, VALID[:20]), first(fits, slice(None, None, -3)))
    assert not compilations


def test_problems_that_fail_are_counted_and_spoil_nothing(fits):
    data, valid = DATA.copy(), VALID.copy()
    data[1], data[2], valid[3] = 0, np.nan, False
    with pytest.warns(gdsjax.GdsjaxWarning, match="2 of 60.*row 2") as caught:
        found = gdsjax.batch(solve)(data, valid)
    assert len(caught) == 1
    assert found.status[1:4].tolist() == [1, Status.NO_FINITE_VALUE, Status.NO_DATA]
    assert found.nfev[1:4].max() <= 2 * fits.nfev.max()
    assert_same(first(found, slice(4, None)), first(fits, slice(4, None)))


def test_minimize_with_bounds_and_keys_of_its_own_and_data_that_changes():
    centre = np.zeros(3, np.float32)

    def nearest(problem):
        options = {"key": problem["key"], "method": "gds", "max_evals": 900}
        return gdsjax.minimize(bowl, problem["bounds"], (centre,), **options).x

    bounds = np.float32([[(-1, 1)] * 3, [(2, 3)] * 3, [(3, 2)] * 3])
    problems = {"bounds": bounds, "key": jax.random.split(jax.random.key(0), 3)}
    run = gdsjax.batch(nearest, chunk_size=2)
    for value in (0.0, 0.5):
        centre = np.full(3, value, np.float32)
        with pytest.warns(gdsjax.GdsjaxWarning, match="1 of 3"):  # though solve returns only x
            np.testing.assert_allclose(run(problems)[:2], [centre, [2, 2, 2]], atol=1e-2)


def test_under_a_transformation_it_is_vmap():
    def total(scale, data):
        return gdsjax.batch(lambda row: scale * row.sum())(data).sum()

    assert jax.grad(total)(2.0, DATA) == pytest.approx(DATA.sum(), rel=1e-4)
    assert jax.jit(total)(2.0, DATA) == pytest.approx(2 * DATA.sum(), rel=1e-4)


def test_the_layout_of_an_accelerator(monkeypatch):
    monkeypatch.setattr(running, "is_accelerator", lambda device: True)
    np.testing.assert_array_equal(gdsjax.batch(jnp.max, chunk_size=16)(DATA), DATA.max(1))


def test_no_rows(fits):
    assert gdsjax.batch(solve)(DATA[:0], VALID[:0]).stderr.shape == (0, 2)


def test_the_progress_bar(fits, capsys):
    gdsjax.batch(solve, progress=True)(DATA, VALID)
    assert "problems/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gdsjax.batch(solve)(DATA, VALID[1:]), r"args\[0\] has 60, args\[1\] has 59"),
        (lambda: gdsjax.batch(solve)(DATA, True), r"args\[1\] is a bool"),
        (lambda: gdsjax.batch(solve)(), "at least one argument"),
        (lambda: gdsjax.batch(lambda row: float(row[0]))(DATA), "solve cannot be traced"),
        (lambda: gdsjax.batch(solve, chunk_size=0), "chunk_size is 0"),
        (lambda: gdsjax.batch(3), "solve is 3"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


class Fragile:
    """An array that raises once its fortieth row is solved, and notes the rows that are read."""

    shape, dtype = DATA.shape, DATA.dtype

    def __init__(self, error=None):
        self.error, self.starts = error, []

    def __getitem__(self, rows):
        if rows.start is not None and rows.stop <= len(DATA):
            self.starts.append(rows.start)
            if self.error and rows.start <= 40 < rows.stop:
                raise self.error
        return DATA[rows]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interruption_loses_no_finished_chunk(fits, error, tmp_path):
    run = gdsjax.batch(solve, checkpoint=tmp_path / "fits.npz")
    with pytest.raises(error) as stop:
        run(Fragile(error), VALID)
    with np.load(tmp_path / "fits.npz") as saved:
        finished = saved["done"].argmin()
    assert finished >= 25
    if error is KeyboardInterrupt:
        assert_same(stop.value.result, first(fits, slice(finished)))
    assert_same(run(again := Fragile(), VALID), fits)
    assert min(again.starts) == finished


def test_a_checkpoint_of_other_data_or_other_code(tmp_path):
    def run(data, factor=2.0):
        return gdsjax.batch(lambda row: factor * row, checkpoint=tmp_path / "rows.npz")(data)

    run(DATA)
    with pytest.raises(gdsjax.CheckpointError, match="other data"):
        run(np.where(DATA[-1, -1] == DATA, 0, DATA))
    with pytest.raises(gdsjax.CheckpointError, match="has changed"):
        run(DATA, 3.0)
    np.testing.assert_array_equal(run(DATA), 2 * DATA)


def test_a_file_that_is_not_a_batchs_is_refused_and_kept(tmp_path):
    single, damaged = tmp_path / "single.npz", tmp_path / "damaged.npz"
    options = {"method": "gds", "restarts": 1, "max_evals": 30}
    gdsjax.minimize(jnp.sum, [(-5, 5)] * 3, checkpoint=single, **options)
    damaged.write_bytes(single.read_bytes()[:100])
    for path, message in [(single, "single search"), (damaged, "damaged")]:
        before = path.read_bytes()
        with pytest.raises(gdsjax.CheckpointError, match=f"is (of a )?{message}"):
            gdsjax.batch(jnp.negative, checkpoint=path)(DATA)
        assert path.read_bytes() == before


def test_resuming_after_kill_9(tmp_path):
    path = tmp_path / "rows.npz"
    code = """
    import sys, time, jax.numpy as jnp, numpy as np, gdsjax
    from gdsjax._batch.batch import _Run
    _Run._look = lambda run: run.done.any() and (run.save(), print(flush=True), time.sleep(600))
    gdsjax.batch(jnp.negative, checkpoint=sys.argv[1])(np.arange(60, dtype=np.float32))
    """
    child = start_python(code, path)
    child.stdout.readline()
    child.send_signal(signal.SIGKILL)
    child.communicate()
    with np.load(path) as saved:
        assert 0 < saved["done"].sum() < 60
    rows = np.arange(60, dtype=np.float32)
    np.testing.assert_array_equal(gdsjax.batch(jnp.negative, checkpoint=path)(rows), -rows)


def fit_image(block):
    """The recipe of docs/many-problems.md."""
    rows = block.reshape(-1, block.shape[-1])
    found = gdsjax.batch(solve, progress=False)(rows, np.isfinite(rows))
    return found.x.reshape(*block.shape[:-1], 2)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_xarray_on_a_dask_cluster(fits):
    import xarray as xr
    from dask.distributed import Client, LocalCluster

    image = xr.DataArray(DATA.reshape(6, 10, 40), dims=("y", "x", "time")).chunk(y=2)
    maps = xr.apply_ufunc(
        fit_image,
        image,
        input_core_dims=[["time"]],
        output_core_dims=[["parameter"]],
        dask="parallelized",
        output_dtypes=[np.float32],
        dask_gufunc_kwargs={"output_sizes": {"parameter": 2}},
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp", **local) as cluster,
        Client(cluster),
    ):
        np.testing.assert_allclose(maps.to_numpy().reshape(60, 2), fits.x, rtol=1e-5)
