"""Another JAX may cost speed, and nothing more. Each test takes away or breaks one of its names."""

import contextlib
import gc
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.extend
import numpy as np
import pytest

import gdsjax
from gdsjax import _jax
from gdsjax._cache import Cache
from gdsjax._host import call_out, steps
from gdsjax._host.engines import Outside
from tests.support import BOX, assert_same, output_of, rastrigin, start_python

pytestmark = pytest.mark.oldest


def solve():
    return gdsjax.minimize(rastrigin, BOX, method="gds", restarts=1, max_evals=300)


def no_callbacks(patch):
    patch.setitem(sys.modules, "jax.experimental.buffer_callback", None)


def no_executable(patch):
    def refuse(_):
        raise NotImplementedError

    patch.setattr(jax.stages.Compiled, "runtime_executable", refuse)


def another_signature(patch):
    """JAX's own dispatch would have moved with it, so only what gdsjax is handed changes."""
    executable = jax.stages.Compiled.runtime_executable

    def changed(compiled):
        loaded = executable(compiled)
        client = SimpleNamespace(
            serialize_executable=lambda _: loaded.client.serialize_executable(loaded)
        )
        return SimpleNamespace(client=client, execute_sharded=lambda arguments, options: None)

    patch.setattr(jax.stages.Compiled, "runtime_executable", changed)


@pytest.mark.parametrize("change", [no_callbacks, no_executable, another_signature])
def test_a_quick_path_that_fails_changes_no_bit(change, monkeypatch):
    expected = solve()
    change(monkeypatch)
    monkeypatch.setattr(steps, "_known", Cache(2))
    call_out.quickest_dispatch.cache_clear()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_same([solve(), solve()], [expected] * 2)
        dispatch = call_out.quickest_dispatch(jax.devices()[0])
    finally:
        call_out.quickest_dispatch.cache_clear()
    assert dispatch.name == ("DIRECT" if change is no_callbacks else "BY_JAX")
    assert len(caught) == (jax.__version_info__ >= (0, 10))
    assert all("results are the same" in str(warning.message) for warning in caught)


def test_names_that_are_gone_before_the_import():
    code = """
    import copyreg, sys, warnings, jax, jax.extend
    before = dict(copyreg.dispatch_table)
    for name in ("_src.interpreters.pxla", "experimental.buffer_callback"):
        sys.modules[f"jax.{name}"] = None
    del jax._src.config.config_states, jax.extend.core.ClosedJaxpr, jax.extend.core.jaxpr_as_fun
    import gdsjax
    from tests.support import BOX, bowl
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fun = jax.jit(lambda x: jax.nn.softplus(bowl(x)))
        result = gdsjax.minimize(fun, BOX, method="gds", restarts=150, max_evals=60_000)
    print(abs(result.fun - fun(jax.numpy.array([1, -2, 0.5]))) < 1e-4, len(caught) <= 1)
    added = copyreg.dispatch_table.keys() - before.keys()
    print(all(kind.__module__[:3] != "jax" for kind in added))
    """
    assert output_of(start_python(code)).split() == ["True"] * 3


def test_other_threads_objects_are_left_alone(monkeypatch):
    """A thread that is building a tuple fails if anything else holds on to that."""
    monkeypatch.setattr(gc, "get_objects", pytest.fail)
    _jax._every_setting.cache_clear()
    with ThreadPoolExecutor(1) as thread, jax.numpy_rank_promotion("warn"):
        adopted = _jax.thread_settings()

        def seen():
            with adopted() as has_settings:
                return has_settings, jax.config.jax_numpy_rank_promotion

        assert thread.submit(seen).result() == (True, "warn")


def test_more_threads_than_xla_runs_programs_at_once(monkeypatch):
    """Each is held in its callback until the others are in theirs, or have had time to be."""
    count, evaluate = 40, Outside._evaluate
    together, expected = threading.Barrier(count), solve()

    def held(*arguments):
        with contextlib.suppress(threading.BrokenBarrierError):
            together.wait(timeout=1)
        return evaluate(*arguments)

    monkeypatch.setattr(Outside, "_evaluate", held)
    with ThreadPoolExecutor(count) as threads:
        found = [*threads.map(lambda _: np.asarray(solve().minima.x), range(count))]
    assert_same(found, [expected.minima.x] * count)
