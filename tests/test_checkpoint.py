import errno
import os
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import CheckpointError
from tests.support import BOX, ROOT, assert_same, bowl, rastrigin, start_python

FORMAT_1 = ROOT / "tests" / "checkpoints"
# The calls that wrote the files in that folder, each with max_evals=3000.
KINDS = {
    "adaptive": {"restarts": 8},
    "gds": {"restarts": 8, "method": "gds"},
    "constrained": {
        "restarts": 8,
        "constraints": gdsjax.Constraint(jnp.sum, upper=2),
        "integrality": [1, 0, 0],
    },
    "noisy": {"restarts": 8, "fun": gdsjax.noisy(lambda x, key: rastrigin(x))},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def run(path, **arguments):
    defaults = {"fun": rastrigin, "bounds": BOX, "restarts": 8, "max_evals": 3000}
    return gdsjax.minimize(checkpoint=path, **defaults | arguments)


@pytest.mark.parametrize("arguments", [*KINDS.values(), {"restarts": 64}])
def test_a_larger_budget_continues_a_finished_run(path, arguments):
    first = run(path, **arguments)
    assert_same(run(path, **arguments), first)
    longer = arguments | {"max_evals": 40_000}
    assert_same(run(path, **longer), run(None, **longer))


@pytest.mark.parametrize("kind", KINDS)
def test_format_1_opens_whole(path, kind):
    shutil.copy(FORMAT_1 / f"{kind}.npz", path)
    result = run(path, **KINDS[kind])
    with np.load(FORMAT_1 / f"{kind}.npz") as old, np.load(path) as new:
        assert old["format"] == 1
        assert_same(dict(old), dict(new))
        np.testing.assert_array_equal(result.x, old["state/record/x"][0])
    assert run(path, **KINDS[kind], max_evals=40_000).fun <= result.fun


def test_resuming_after_kill_9(path):
    child = start_python(
        """
        import sys, gdsjax
        from gdsjax._host import driver
        from tests.support import BOX, rastrigin
        driver.SAVE_SECONDS = 0  # so that the kill is likely to fall within a save
        gdsjax.minimize(rastrigin, BOX, restarts=64, max_evals=2**60, checkpoint=sys.argv[1],
                        callback=lambda r: r.nit == 64 and print("running", flush=True))
        """,
        path,
    )
    child.stdout.readline()
    time.sleep(0.05)
    child.kill()
    child.communicate()
    with np.load(path) as saved:
        ticks = int(saved["state/clock/tick"].max())
    assert ticks >= 64
    arguments = {"restarts": 64, "max_evals": 640 * (ticks + 300)}
    assert_same(run(path, **arguments), run(None, **arguments))


def assert_refused(path, message, **arguments):
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        run(path, **arguments)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "other",
    [{"bounds": [(-5, 6)] * 3}, {"key": 1}, {"method": "gds"}, {"restarts": 4}, {"fun": bowl}],
)
def test_another_problem(path, other):
    run(path)
    assert_refused(path, f"another problem.*{next(iter(other))}", **other)


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_file_that_is_cut_short(path, kept):
    run(path)
    os.truncate(path, int(kept * path.stat().st_size))
    assert_refused(path, "damaged")


def test_a_newer_format(path):
    np.savez(path, format=99)
    assert_refused(path, "format 99.*Upgrade")


def test_an_unwritable_path_fails_before_any_evaluation(tmp_path):
    with pytest.raises(OSError, match="cannot be written"):
        run(tmp_path / "absent" / "run.npz", fun=gdsjax.blackbox(pytest.fail))


def test_a_full_disk_keeps_the_last_good_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.warns(RuntimeWarning, match="No space left"):
        result = run(path, callback=lambda result: monkeypatch.setattr(os, "fsync", full))
    monkeypatch.undo()
    assert list(path.parent.iterdir()) == [path]
    assert_same(run(path), result)


def test_an_exception_in_fun_arrives_as_itself_and_loses_nothing(path):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 1000:
            raise ZeroDivisionError("mine")
        return np.sum(x**2)

    with pytest.raises(ZeroDivisionError, match="mine"):
        run(path, fun=gdsjax.blackbox(fragile))
    resumed = run(path, fun=gdsjax.blackbox(fragile))
    assert len(calls) < 3000 + 80
    assert_same(resumed, run(None, fun=gdsjax.blackbox(fragile)))
