"""`batch` reads and checks every row, and never returns those of another `solve`."""

import threading
import time

import dask.array as da
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gdsjax
from tests.support import BOX, CENTRE, bowl

DATA = np.random.default_rng(0).normal(size=(60, 2)).astype("f")
QUICK = {"method": "gds", "restarts": 1, "max_evals": 600}


def until(limit):
    return lambda p: jax.lax.while_loop(lambda n: n < limit, lambda n: n + 1, 0) * p


EDITS = {
    "wiring": (lambda p: p[0] - p[1], lambda p: p[1] - p[0]),
    "a power": (lambda p: p**2, lambda p: p**3),
    "an output": (lambda p: (jnp.sin(p), jnp.cos(p))[0], lambda p: (jnp.sin(p), jnp.cos(p))[1]),
    "a count": (lambda p: p > 0 + until(3)(1), lambda p: p > 0 + until(4)(1)),
}


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(("before", "after"), EDITS.values(), ids=EDITS)
def test_an_edited_solve_is_refused(before, after, tmp_path):
    first = gdsjax.batch(before, checkpoint=tmp_path / "rows")(DATA)
    with pytest.raises(gdsjax.CheckpointError, match="has changed"):
        gdsjax.batch(after, checkpoint=tmp_path / "rows")(DATA)
    np.testing.assert_array_equal(gdsjax.batch(before, checkpoint=tmp_path / "rows")(DATA), first)


def test_a_larger_budget_is_another_solve_and_a_new_trace_is_not(tmp_path):
    def run(budget):
        def solve(row):
            return gdsjax.minimize(bowl, BOX, (row,), **QUICK | {"max_evals": budget}).x

        return gdsjax.batch(solve, checkpoint=tmp_path / "rows")(np.eye(3, dtype="f"))

    first = run(300)
    np.testing.assert_array_equal(run(300), first)
    with pytest.raises(gdsjax.CheckpointError, match="has changed"):
        run(600)


def test_other_softwares_rows_are_compared(tmp_path, monkeypatch):
    gdsjax.batch(jnp.sin, checkpoint=tmp_path / "rows")(DATA)
    monkeypatch.setattr(jax, "__version__", "a later release")
    gdsjax.batch(jnp.sin, checkpoint=tmp_path / "rows")(DATA)
    monkeypatch.setattr(jax, "__version__", "a still later one")
    with pytest.warns(gdsjax.GdsjaxWarning, match="row 0 now has another result"):
        gdsjax.batch(jnp.cos, checkpoint=tmp_path / "rows")(DATA)


@pytest.mark.parametrize(
    ("row", "fault"), [(np.array([3 * 10**9] * 5), "hold"), (1.7e9 + np.arange(5), "resolve")]
)
def test_a_later_row_that_jax_would_spoil(row, fault):
    rows = np.ones((300, 5), row.dtype)
    rows[[217, 280]] = row
    with pytest.warns(
        gdsjax.GdsjaxWarning, match=rf"Row 217 of args\[0\].*cannot {fault}"
    ) as found:
        gdsjax.batch(jnp.sum)(rows)
    assert len(found) == 1


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: da.from_array(a, 20, asarray=False)])
def test_a_mask_is_refused_unless_it_hides_nothing(wrap):
    rows = np.ma.masked_array(DATA, np.zeros(DATA.shape, bool))
    np.testing.assert_array_equal(gdsjax.batch(jnp.negative)(wrap(rows)), -DATA)
    rows[41, 1] = np.ma.masked
    with pytest.raises(TypeError, match=r"Row 41 of args\[0\] is a masked array"):
        gdsjax.batch(jnp.negative)(wrap(rows))


def test_a_file_is_never_read_by_two_threads_at_once():
    class File:
        shape, dtype, lock = DATA.shape, DATA.dtype, threading.Lock()

        def __getitem__(self, rows):
            assert self.lock.acquire(blocking=False)
            time.sleep(0.002)
            self.lock.release()
            return DATA[rows]

    np.testing.assert_array_equal(gdsjax.batch(jnp.negative, chunk_size=4)(File()), -DATA)


def test_each_of_dasks_blocks_is_computed_once():
    computed = []
    rows = da.from_array(DATA, (30, 2)).map_blocks(lambda a: computed.append(1) or a, meta=DATA[:0])
    np.testing.assert_array_equal(gdsjax.batch(jnp.negative)(rows), -DATA)
    assert len(computed) <= 3


@pytest.mark.parametrize(
    "convert", [lambda a: a.astype(">f4"), lambda a: pd.array(a, "Float32"), pd.Series]
)
def test_big_endian_and_nullable_types(convert):
    centre = convert(CENTRE.astype("f"))
    np.testing.assert_array_equal(gdsjax.batch(jnp.negative)(centre), -CENTRE)
    if isinstance(centre, np.ndarray):
        np.testing.assert_allclose(gdsjax.minimize(bowl, BOX, (centre,), **QUICK).x, CENTRE, 0.1)


def test_a_missing_value_of_pandas_is_nan():
    found = gdsjax.batch(jnp.negative)(pd.Series([1, None, 3], dtype="Int64"))
    np.testing.assert_array_equal(found, [-1, np.nan, -3])


@pytest.mark.parametrize("wrap", [lambda fun: fun, gdsjax.blackbox])
def test_a_numpy_model_is_told_of_batch(wrap):
    def solve(row):
        return gdsjax.least_squares(wrap(lambda p, y: np.exp(p[:2]) - y), BOX, (row,))

    with pytest.raises(TypeError, match=r"batch.*jax\.numpy"):
        gdsjax.batch(solve)(DATA)
