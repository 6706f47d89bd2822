import errno
import functools
import json
import os
import shutil
import time
import tracemalloc
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax import CheckpointError
from gdsjax._host.checkpoints import migrations
from tests.released import CALLS, CENTRES, LATER_CALLS, shifted_bowl
from tests.support import BOX, ROOT, Logged, assert_same, bowl, rastrigin, start_python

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
    "blackbox": {"restarts": 8, "fun": gdsjax.blackbox(lambda x: np.abs(x - 1).sum())},
    "uneven": {"restarts": 250, "method": "gds"},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def run(path, **arguments):
    defaults = {"fun": rastrigin, "bounds": BOX, "restarts": 8, "max_evals": 3000}
    return gdsjax.minimize(checkpoint=path, **defaults | arguments)


@pytest.mark.parametrize(
    "arguments",
    [*(KINDS | {"blackbox": KINDS["blackbox"] | {"restarts": 4}}).values(), {"restarts": 96}],
)
def test_a_larger_budget_continues_a_finished_run(path, arguments):
    first = run(path, **arguments)
    assert_same(run(path, **arguments), first)
    longer = arguments | {"max_evals": 14_000}
    assert_same(run(path, **longer), run(None, **longer))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.oldest
def test_format_1_opens_whole(path, kind):
    shutil.copy(FORMAT_1 / f"{kind}.npz", path)
    result = run(path, **KINDS[kind] | {"restarts": None})
    with np.load(FORMAT_1 / f"{kind}.npz") as old, np.load(path) as new:
        assert (old["format"], new["format"]) == (1, 2)
        for name in old.keys() - {"format", "problem", *RETIRED}:
            np.testing.assert_array_equal(new[in_format_2(name)], old[name], strict=True)
        best = old["state/record/value"].argmin()
        np.testing.assert_array_equal(result.x, old["state/record/x"][best])
        assert result.nit == old["state/clock/tick"].max()
    assert result.nfev == RELEASED_NFEV[kind]
    assert run(path, **KINDS[kind], max_evals=9000).fun <= result.fun


TURNS = "state/lanes/turns/"
# What earlier rules kept: the wait for ties, the whiteness of residuals, and whose turn was next.
RETIRED = [
    *(f"{TURNS}{name}" for name in ("turn", "age", "best", "best_evolved", "epoch_debt")),
    *(f"{TURNS}trade_{name}" for name in ("wait", "credit", "gains", "pace", "streak")),
    *(f"{TURNS}handover/{name}" for name in ("point", "due", "independent", "urgent")),
    *(f"{TURNS}schedule/{name}" for name in ("wait", "backoff", "has_begun", "level", "descent")),
    *(f"{TURNS}schedule/{name}" for name in ("best", "best_value")),
    "state/descents/credit",
    *(f"state/{part}/{name}" for part in ("tally", "evidence") for name in ("untied", "convinced")),
    *(f"state/lanes/{name}" for name in ("least", "pattern", "most_pattern", "first")),
    "state/lanes/worst_like_noise",
]
RELEASED_NFEV = {
    "adaptive": 2960,
    "gds": 3000,
    "constrained": 2960,
    "noisy": 2950,
    "blackbox": 2960,
    "uneven": 2304,
}


MOVED = {
    "state/sloped": "state/saw_gradient",
    f"{TURNS}regional_credit": f"{TURNS}schedule/regional_credit",
}


def assert_whole(old, new):
    for name in old.keys() - {"problem", "search", *RETIRED}:
        kept = new[MOVED.get(name, name)]
        if "queue" in name:  # it has spare places
            kept = kept[:, : old[name].shape[1]]
        np.testing.assert_array_equal(kept, old[name], strict=True)


def test_a_released_file_in_the_middle_of_an_epoch(path):
    released = FORMAT_1 / "format2" / "evolving.npz"
    shutil.copy(released, path)
    run(path, restarts=1, max_evals=6300)
    with np.load(released) as old, np.load(path) as new:
        assert_whole(old, new)
    run(path, restarts=1, max_evals=7200)
    with np.load(path) as new:  # the population has gone on with that epoch
        assert new[f"{TURNS}population/tick"] == 0
        assert new[f"{TURNS}schedule/regional_credit"] > 0


def test_a_larger_budget_continues_a_run_that_planned_by_its_own(path):
    logged = Logged(lambda x: np.abs(x - 1).sum() + 1)
    fun = gdsjax.blackbox(logged)
    first = run(path, fun=fun, restarts=1, max_evals=16_000)
    longer = run(path, fun=fun, restarts=1, max_evals=20_000)
    assert longer.nfev == 20_000
    assert longer.fun <= first.fun
    assert len(logged.values) <= 20_000 + 2  # a resumed run checks the saved best point


@pytest.mark.parametrize("kind", CALLS)
def test_format_2_opens_whole(path, kind):
    released = FORMAT_1 / "format2" / f"{kind}.npz"
    shutil.copy(released, path)
    result = CALLS[kind](checkpoint=path, max_evals=3000)
    with np.load(released) as old, np.load(path) as new:
        assert_whole(old, new)
        assert (result.fun, result.nit) == (old["found/fun"].min(), old["found/ticks"].max())
    longer = CALLS[kind](checkpoint=path, max_evals=9000)
    assert longer.nit > result.nit
    assert longer.fun <= result.fun


@pytest.mark.parametrize("kind", LATER_CALLS)
def test_the_last_releases_files_open_whole_and_keep_their_names(path, kind):
    released = FORMAT_1 / "0.3.0" / f"{kind}.npz"
    shutil.copy(released, path)
    call, budget = LATER_CALLS[kind]
    result = call(checkpoint=path, max_evals=budget)
    with np.load(released) as old, np.load(path) as new:
        assert_whole(old, new)
        assert result.nit == old["found/ticks"].max()
    assert call(checkpoint=path, max_evals=9000).nit > result.nit


def test_a_released_file_whose_restarts_were_screening(path):
    shutil.copy(FORMAT_1 / "1055158" / "screening.npz", path)
    with np.load(path) as old:
        assert (old["state/lanes/phase"] == 3).all()
        fun, searches = old["found/fun"][0], old["state/evidence/searches"][0]
    result = gdsjax.minimize(bowl, BOX, checkpoint=path)
    assert result.status == gdsjax.Status.CONVERGED
    assert result.fun <= fun
    assert result.agreement.searches > searches


def test_a_census_joins_a_released_run(path):
    shutil.copy(FORMAT_1 / "1055158" / "screening.npz", path)
    result = gdsjax.minimize(bowl, BOX, checkpoint=path, smallest_basin=0.01)
    assert result.smallest_basin <= 0.01
    assert_same(gdsjax.minimize(bowl, BOX, checkpoint=path), result)


def test_a_settled_run_goes_on_to_a_smaller_basin(path):
    assert gdsjax.minimize(bowl, BOX, checkpoint=path).smallest_basin > 1e-3
    result = gdsjax.minimize(bowl, BOX, checkpoint=path, smallest_basin=5e-4)
    assert (result.status, result.smallest_basin <= 5e-4) == (gdsjax.Status.CONVERGED, True)


def test_a_released_fit_goes_on(path):
    released = FORMAT_1 / "1055158" / "fit.npz"
    shutil.copy(released, path)
    result = CALLS["fit"](checkpoint=path, max_evals=3000)
    with np.load(released) as old, np.load(path) as new:
        assert_whole(old, new)
    assert CALLS["fit"](checkpoint=path, max_evals=9000).nit > result.nit


def test_a_released_black_box_opens_with_an_empty_table(path):
    shutil.copy(FORMAT_1 / "blackbox.npz", path)
    table = run(path, **KINDS["blackbox"]).evaluations
    assert (table.x.shape, table.omitted) == ((0, 3), RELEASED_NFEV["blackbox"])
    longer = run(path, **KINDS["blackbox"], max_evals=4000)
    assert len(longer.evaluations.fun) == longer.nfev - table.omitted > 0


def test_a_released_batch_of_whole_results_opens(path):
    released = FORMAT_1 / "1055158" / "batch.npz"
    shutil.copy(released, path)
    results = gdsjax.batch(shifted_bowl, checkpoint=path)(CENTRES)
    with np.load(released) as old:
        np.testing.assert_array_equal(results.x, old["results/0"])
    assert (results.smallest_basin == 1).all()
    assert results.hits.shape == (3, 32)
    assert not results.hits.any()


@pytest.mark.parametrize("options", [{}, {"max_evals": 40_000}], ids=["plain", "budget"])
def test_a_run_of_several_methods_resumes_from_any_turn(path, options):
    def halted(result):
        return result.nfev >= limit

    call = functools.partial(gdsjax.minimize, rastrigin, BOX, restarts=8, **options)
    whole = call()
    assert whole.method == "adaptive"
    for limit in np.linspace(0, whole.nfev, 7)[1:-1]:  # noqa: B007
        stopped = call(checkpoint=path, callback=halted)
        with np.load(path) as saved:
            assert saved["found/fun"].min() == stopped.fun
            assert saved["found/nfev"].sum() == stopped.nfev
    assert_same(call(checkpoint=path), whole)


def in_format_2(name):
    for old, new in {
        "state/record/value": "found/fun",
        "state/record/": "found/",
        "state/archive/points": "found/minima/unit",
        "state/archive/values": "found/minima/fun",
        "state/archive/": "found/minima/",
        "state/log/values": "found/history/fun",
        "state/log/slot": "found/history/length",
        "tally/news": "evidence/changed",
        "tally": "evidence",
        "contest": "tournament",
        "ledger": "shares",
    }.items():
        name = name.replace(old, new)
    return name


def test_the_split_into_islands_is_the_files(path):
    options = {"method": "gds", "max_evals": 9000}
    run(path, method="gds", restarts=250)
    assert_same(run(path, restarts=None, **options), run(None, restarts=250, **options))


def rewrite(path, without=lambda name: False, **search):
    """As another release might have written it."""
    with np.load(path) as saved:
        arrays = {name: saved[name] for name in saved if not without(name)}
    np.savez(path, **arrays | {"search": json.dumps(json.loads(str(arrays["search"])) | search)})
    return arrays


@pytest.mark.parametrize(
    "change",
    [
        {"without": lambda name: name == "state/lanes/pace"},
        {"without": lambda name: name.startswith("state/")},
        {"settings": {"explore": True}},
        {"state version": 0},
    ],
)
def test_what_a_file_lacks_takes_its_default(path, change):
    first = run(path)
    before = rewrite(path, **change)
    assert_same(*(replace(result, agreement=None) for result in (run(path), first)))
    with np.load(path) as after:
        np.testing.assert_allclose(after["found/positions"], before["found/positions"], atol=1e-6)
    assert run(path, max_evals=40_000).fun < 1e-4


def test_a_dropped_setting_has_a_migration(path, monkeypatch):
    def dropped(saved):
        return saved._replace(search=saved.search | {"settings": {}})

    run(path)
    version = gdsjax.Adaptive().spec(3, False).version - 1
    rewrite(path, settings={"haste": 3}, **{"state version": version})
    monkeypatch.setitem(migrations.MIGRATIONS, ("Adaptive", version), dropped)
    assert_same(run(path, max_evals=9000), run(None, max_evals=9000))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"without": lambda name: name == "found/minima/fun"}, "damaged: found/minima/fun"),
        ({"lanes": 10**9}, "damaged"),
        ({"settings": {"haste": 3}}, "haste.*Upgrade"),
        ({"state version": 99}, "version 99.*Upgrade"),
    ],
)
def test_what_cannot_take_a_default(path, change, message):
    run(path)
    rewrite(path, **change)
    assert_refused(path, message)


@pytest.mark.parametrize("shift", [0.5, 1e-3, -9])
def test_a_changed_constraint_is_noticed(path, shift):
    def options(shift):
        return KINDS["constrained"] | {
            "constraints": gdsjax.Constraint(lambda x: x.sum() + shift, upper=2)
        }

    run(path, **options(0.0))
    assert_refused(path, "another problem.*constraints", **options(shift))
    shutil.copy(FORMAT_1 / "constrained.npz", path)
    assert_refused(path, "another problem.*constraints", **options(5.0))


def test_a_second_run_on_the_file_is_refused(path):
    def second(result):
        assert_refused(path, "in use")
        return True

    assert run(path, callback=second).status == gdsjax.Status.CALLBACK
    assert_same(run(path), run(None))


@pytest.mark.parametrize("name", ["data", "format", "state/x"])
def test_another_archive_is_not_unpacked(path, name):
    np.savez_compressed(path, **{"format": 1, name: np.zeros(2**22)})
    tracemalloc.start()
    assert_refused(path, "not a gdsjax checkpoint")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_resuming_after_kill_9(path):
    child = start_python(
        """
        import sys, gdsjax
        from gdsjax._host.checkpoints import file
        from tests.support import BOX, rastrigin
        file.SAVE_SECONDS = file._RUN_PER_SAVE = 0  # so that the kill may fall within a save
        gdsjax._host.engines.is_long = lambda *_: False
        gdsjax.minimize(rastrigin, BOX, method="gds", restarts=250, max_evals=2**60,
                        checkpoint=sys.argv[1],
                        callback=lambda r: r.nit == 64 and print("running", flush=True))
        """,
        path,
    )
    child.stdout.readline()
    with pytest.raises(CheckpointError, match="in use"):
        run(path)
    time.sleep(0.05)
    child.kill()
    child.communicate()
    with np.load(path) as saved:
        iterations = int(saved["found/ticks"].max())
    assert iterations >= 64
    arguments = {"method": "gds", "restarts": 250, "max_evals": 2 * 768 * iterations}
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


QUICK = {"method": "gds", "max_evals": 400}


def capped(x, table, xp=jnp):
    """The table counts only far from the best point."""
    return ((x - 1) ** 2).sum() + xp.where(x[0] < -4, table, 0.0).sum()


class Model:
    def __init__(self, table):
        self.table, self.calls = table, 0

    def far(self, x):
        return capped(x, self.table, np)

    def __call__(self, x):
        self.calls += 1
        return self.far(x)


def in_a_frame(table):
    frame = pytest.importorskip("pandas").DataFrame({"y": table, "name": "a"})
    return {"fun": gdsjax.blackbox(lambda x: capped(x, frame["y"], np))}


def in_a_list(table):
    values = table.tolist()
    return {"fun": gdsjax.blackbox(lambda x: capped(x, np.array(values), np))}


READERS = {
    "closure": lambda t: {"fun": lambda x: capped(x, t)},
    "jitted": lambda t: {"fun": jax.jit(lambda x: capped(x, jnp.asarray(t)))},
    "number": lambda t: {"fun": lambda x: capped(x, float(t[7]) * jnp.ones(2))},
    "constraint": lambda t: {
        "constraints": gdsjax.Constraint(lambda x: jnp.where(x[0] < -4.99, t, 0.0).max(), upper=9)
    },
    "blackbox": lambda t: {"fun": gdsjax.blackbox(lambda x: capped(x, t, np))},
    "partial": lambda t: {"fun": gdsjax.blackbox(functools.partial(capped, table=t, xp=np))},
    "object": lambda t: {"fun": gdsjax.blackbox(Model(t))},
    "method": lambda t: {"fun": gdsjax.blackbox(Model(t).far)},
    "frame": in_a_frame,
    "list": in_a_list,
}


def table(change=0.0):
    values = np.ones(1000, np.float32)
    values[7] += change
    return values


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.oldest
def test_one_changed_datum_is_noticed(path, reader):
    first = run(path, **QUICK | READERS[reader](table()))
    assert_same(run(path, **QUICK | READERS[reader](table())), first)
    assert_refused(path, "another problem.*has changed", **QUICK | READERS[reader](table(1e-3)))


def test_other_code_around_the_same_data_resumes(path):
    def wrapped(values):
        return lambda x: jnp.minimum(jax.jit(lambda x: capped(x, values))(x), 1e30)

    first = run(path, **QUICK | READERS["closure"](table()))
    assert_refused(path, r"float32\[1000\].*has changed", fun=wrapped(table(1.0)), **QUICK)
    assert_same(run(path, fun=wrapped(table()), **QUICK), first)


def test_other_software_compares_values_alone(path, monkeypatch):
    first = run(path, **QUICK | READERS["number"](table()))
    monkeypatch.setattr(jax, "__version__", "a later release")
    assert_refused(path, "another value", fun=lambda x: capped(x, table()) + 9, **QUICK)
    assert_same(run(path, **QUICK | READERS["number"](table(1.0))), first)


def test_what_a_black_box_changes_is_not_its_data(path):
    def make():
        log, count, scratch, started = [], [0, 0], np.random.default_rng().random(3), time.time()

        def fun(x):
            log.append(time.time() - started)
            count[0] += 1
            scratch[:] = x - 1
            return (scratch**2).sum()

        return gdsjax.blackbox(fun)

    same = make()
    first = run(path, fun=same, **QUICK)
    for fun in (same, same, make(), same):
        assert_same(run(path, fun=fun, **QUICK), first)


def test_with_workers_changed_data_warns(path):
    def options(values):
        return QUICK | {"fun": gdsjax.blackbox(lambda x: np.abs(x).sum() * values[0], workers=2)}

    run(path, **options(table()))
    with pytest.warns(gdsjax.GdsjaxWarning, match="values, which fun reads, has changed"):
        run(path, **options(table(1.0)))


@pytest.mark.parametrize("code", ["ENOSYS", "ENOLCK", "ENOTSUP"])
def test_a_file_system_without_locks(path, monkeypatch, code):
    def flock(*_):
        raise OSError(getattr(errno, code), code)

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    options = QUICK | READERS["closure"](table())
    first = run(path, **options)
    path.with_name("run.npz.lock").write_text("1\nanother-node\n")  # as a killed job leaves it
    assert_same(run(path, **options), first)
    assert list(path.parent.iterdir()) == [path]
