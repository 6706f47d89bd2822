"""The search is compiled once, and nothing about that changes a result."""

import json
import os
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._cache import Cache
from gdsjax._host import disk, steps
from tests.support import BOX, assert_same, bowl, output_of, rastrigin, start_python

# For children with XLA's default options, which run the code that users do.
AS_A_USER = {"XLA_FLAGS": "", "JAX_COMPILATION_CACHE_DIR": "", "JAX_ENABLE_X64": "1"}
MANY_OBJECTIVES = """
import hashlib, json, sys
import jax, jax.numpy as jnp, numpy as np
import gdsjax
from benchmarks.problems.functions import function_problem

times = np.linspace(0, 3, 25)
names = ("Ackley", "Rosenbrock", "Rastrigin", "ellipsoid")
problems = [function_problem(name, 6)[1:4] for name in names]
box = problems[1][1]
problems += [
    (lambda x: jnp.sum((x[:3] @ jnp.exp(-x[3:, None] ** 2 * times) - np.cos(times)) ** 2), box, ()),
    (lambda x: jnp.linalg.norm(jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(6), x) - 0.1), box, ()),
    (lambda x: jax.lax.fori_loop(0, 5, lambda _, y: jnp.tanh(y + x[::-1]), x).var(), box, ()),
    (lambda x: jax.nn.logsumexp(jnp.sort(x) * np.arange(-3, 3)), box, ()),
]

def bits(result):
    leaves = jax.tree.leaves(result)
    return hashlib.sha256(b"".join(np.asarray(leaf).tobytes() for leaf in leaves)).hexdigest()

def solved(problem, method="adaptive"):
    return bits(gdsjax.minimize(*problem, method=method, restarts=4, max_evals=60_000))
"""


def as_a_user(code, cache):
    code = MANY_OBJECTIVES + textwrap.dedent(code)
    return json.loads(output_of(start_python(code, GDSJAX_CACHE_DIR=str(cache), **AS_A_USER)))


@pytest.fixture(scope="module")
def users_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def test_the_same_bits_with_the_cache_empty_full_or_off(users_cache):
    forwards = "print(json.dumps([solved(problem) for problem in problems]))"
    backwards = "print(json.dumps([solved(problem) for problem in problems[::-1]][::-1]))"
    empty = as_a_user(forwards, users_cache)
    assert len(set(empty)) == 8
    assert any(users_cache.iterdir())
    assert as_a_user(backwards, users_cache) == empty
    assert as_a_user(forwards, "") == empty


def test_the_same_bits_in_a_later_call_and_from_search(users_cache):
    code = """
    def long(problem):  # which has the function compiled in
        return bits(gdsjax.minimize(*problem, method="gds", restarts=4, max_evals=600_000))

    first = [solved(problems[0]), long(problems[0])]
    later = [[solved(problems[0]), long(problems[0])] for _ in range(40)][-1]

    # Search visits the points of minimize, if it is told the same values.
    fun, bounds, args = problems[0]
    measure = jax.jit(jax.vmap(lambda x: fun(x, *args), 1))
    search, seen = gdsjax.Search(bounds, restarts=4), []
    state, asked = search.init(), []
    for _ in range(900):
        asked.append(search.ask(state))
        state = search.tell(state, measure(asked[-1].T))
    box = gdsjax.blackbox(lambda xs: seen.append(xs) or measure(xs.T), vectorized=True)
    gdsjax.minimize(box, bounds, restarts=4, max_evals=10**9, callback=lambda r: r.nit >= 900)
    np.testing.assert_array_equal(np.concatenate(seen[:900]), np.concatenate(asked))
    print(json.dumps([first, later]))
    """
    first, later = as_a_user(code, users_cache)
    assert later == first


@pytest.mark.parametrize("method", ["adaptive", "gds", "gradient"])
def test_a_new_function_compiles_one_program(method, compilations):
    options = {"method": method, "restarts": 4, "max_evals": 2000}
    gdsjax.minimize(bowl, BOX, **options)
    compilations.clear()
    named = dict(zip("abc", BOX, strict=True))

    def fun(p):
        return (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2 + jnp.cosh(p["c"] - len(method) / 4)

    result = gdsjax.minimize(fun, named, x0=dict.fromkeys(named, 0.5), **options)
    assert len(compilations) == 1
    assert result.fun == pytest.approx(1, abs=1e-3)


def test_black_boxes_search_and_any_few_starts_share_the_programs(compilations, x64):
    options = {"method": "gds", "restarts": 4}
    gdsjax.minimize(bowl, BOX, starts=np.eye(3), max_evals=99, **options)
    compilations.clear()
    gdsjax.minimize(gdsjax.blackbox(np.sum), BOX, starts=np.eye(3)[:2], max_evals=99, **options)
    search = gdsjax.Search(BOX, starts=np.ones((1, 3)), **options)
    state = search.tell(search.init(), np.arange(search.batch_size))
    assert search.result(state).x.tolist() == [1, 1, 1]
    assert not compilations


@pytest.fixture
def in_a_new_process(monkeypatch, tmp_path, compilations):
    """Solves with nothing in memory, and says whether the search had to be compiled."""
    monkeypatch.setenv(disk.FOLDER_VARIABLE, str(tmp_path / "cache"))
    expected = gdsjax.minimize(gdsjax.blackbox(np.sum), BOX[:1], method="gds", max_evals=50)

    def compiles():
        monkeypatch.setattr(steps, "_known", Cache(1))
        compilations.clear()
        result = gdsjax.minimize(gdsjax.blackbox(np.sum), BOX[:1], method="gds", max_evals=50)
        assert_same(result, expected)
        return bool(compilations)

    compiles()
    return compiles


def test_a_program_from_the_disk_returns_ordinary_arrays(in_a_new_process):
    assert not in_a_new_process()
    result = gdsjax.minimize(gdsjax.blackbox(np.sum), BOX[:1], method="gds", max_evals=50)
    for array in (result.fun, result.maxcv):
        assert jax.typeof(array) == jax.typeof(jnp.asarray(np.asarray(array)))


def test_beside_a_search_from_the_disk_a_function_compiles_once(in_a_new_process, compilations):
    options = {"method": "gds", "max_evals": 50}
    gdsjax.minimize(jnp.sum, BOX[:1], **options)
    assert not in_a_new_process()
    gdsjax.minimize(lambda x: jnp.cosh(x[0] - 0.375), BOX[:1], **options)
    assert len(compilations) == 1


def cut_short(file):
    os.truncate(file, file.stat().st_size // 2)


def flipped(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


def swapped(file):
    file.write_bytes(next(f for f in file.parent.iterdir() if f != file).read_bytes())


@pytest.mark.oldest
@pytest.mark.parametrize("spoil", [cut_short, flipped, swapped, lambda file: file.chmod(0o666)])
def test_a_file_that_cannot_be_trusted_is_replaced(in_a_new_process, spoil):
    assert not in_a_new_process()
    spoil(min(disk.folder().iterdir()))
    assert in_a_new_process()
    assert not in_a_new_process()


@pytest.mark.parametrize(
    "change",
    [
        (os, "getuid", lambda: 54321),
        (disk, "_processor", lambda: ["another"]),
        (disk, "SOURCE", "another"),
        (jax, "__version__", "another"),
    ],
)
@pytest.mark.filterwarnings("ignore:Compiled searches are not kept")
def test_another_users_processors_or_versions_files(in_a_new_process, monkeypatch, change):
    monkeypatch.setattr(*change)
    assert in_a_new_process()


@pytest.mark.parametrize("failing", [(disk.tempfile, "mkstemp"), (os, "replace")])
def test_a_folder_that_is_read_only_or_full(in_a_new_process, monkeypatch, failing):
    def refuse(*_, **__):
        raise OSError("no space, or no permission")

    monkeypatch.setattr(*failing, refuse)
    assert not in_a_new_process()
    for file in disk.folder().iterdir():
        file.unlink()
    assert in_a_new_process()
    assert not any(disk.folder().iterdir())


def test_the_folder_is_private_and_bounded(in_a_new_process, monkeypatch):
    folder = disk.folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    size = sum(file.stat().st_size for file in folder.iterdir())
    (folder / "notes.txt").write_text("the user's")
    monkeypatch.setattr(disk, "MOST_BYTES", 1.2 * size)
    monkeypatch.setattr(disk, "SOURCE", "a later release")
    assert in_a_new_process()
    assert not in_a_new_process()
    assert sum(file.stat().st_size for file in folder.iterdir()) < 1.3 * size
    assert (folder / "notes.txt").exists()


def test_no_other_file_in_the_folder_is_touched(in_a_new_process, monkeypatch):
    folder, ours = disk.folder(), min(disk.folder().iterdir())
    names = ["search-samples.npy", f"search-{'a' * 64}", f"{'b' * 64}.gdsjax", "notes.gdsjax"]
    for name in names:
        (folder / name).write_text(name * 1000)
    (folder / "folder.gdsjax").mkdir()
    (folder / "link.gdsjax").symlink_to(ours)
    monkeypatch.setattr(disk, "MOST_BYTES", 0)
    monkeypatch.setattr(disk, "SOURCE", "a later release")
    assert in_a_new_process()
    assert {file.name for file in folder.iterdir()} == {*names, "folder.gdsjax", "link.gdsjax"}
    assert all((folder / name).read_text() == name * 1000 for name in names)


def test_a_setting_that_changes_the_program_is_in_the_key(in_a_new_process):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert in_a_new_process()
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert not in_a_new_process()


def test_a_folder_that_others_can_write_to_warns_once(in_a_new_process):
    disk.folder().chmod(0o770)
    with pytest.warns(gdsjax.GdsjaxWarning, match="others can write"):
        assert in_a_new_process()
    in_a_new_process()
    assert disk.program_name("poll") == "poll"  # which JAX's own cache can find again


def test_a_user_with_no_home(in_a_new_process, monkeypatch):
    def homeless(*_):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv(disk.FOLDER_VARIABLE)
    monkeypatch.setattr(disk.platformdirs, "user_cache_path", homeless)
    assert in_a_new_process()


def test_programs_are_dropped_while_memory_maps_are_short():
    made = []
    cache = Cache(100, lambda: len(cache._entries) >= 2)
    for key in "abcba":
        cache.get(key, lambda key=key: made.append(key), lambda _: 1)
    assert made == list("abca")


def test_a_jax_without_its_private_names(tmp_path):
    code = """
    import copyreg, sys, jax, jax.extend
    before = dict(copyreg.dispatch_table)
    for name in ("jax._src.interpreters.pxla", "jax.experimental.serialize_executable"):
        sys.modules[name] = None
    del jax._src.config.UserConfig, jax.stages.Compiled.runtime_executable
    import gdsjax
    from tests.support import BOX, bowl
    print(gdsjax.minimize(bowl, BOX, method="gds", restarts=64, max_evals=40_000).fun < 1e-4)
    added = copyreg.dispatch_table.keys() - before.keys()
    print(all(kind.__module__[:3] != "jax" for kind in added))
    """
    assert output_of(start_python(code, GDSJAX_CACHE_DIR=str(tmp_path))).split() == ["True"] * 2


def test_eight_processes_fill_one_folder(tmp_path):
    code = """
    import gdsjax
    from tests.support import BOX, rastrigin
    print(gdsjax.minimize(rastrigin, BOX, method="gds", restarts=4, max_evals=2000).x.tolist())
    """
    children = [start_python(code, GDSJAX_CACHE_DIR=str(tmp_path)) for _ in range(8)]
    printed = [json.loads(output_of(child)) for child in children]
    printed.append(json.loads(output_of(start_python(code, GDSJAX_CACHE_DIR=str(tmp_path)))))
    here = gdsjax.minimize(rastrigin, BOX, method="gds", restarts=4, max_evals=2000)
    assert printed == [here.x.tolist()] * 9
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.oldest
def test_a_new_process_runs_kept_programs_that_call_lapack(tmp_path):
    code = """
import numpy as np, gdsjax
limit = gdsjax.Constraint(gdsjax.blackbox(lambda x: np.sum(x**2)), None, 2)
options = {"constraints": limit, "max_evals": 500}
print(float(gdsjax.minimize(gdsjax.blackbox(np.sum), [(-3, 3)] * 2, **options).fun))
"""
    cache = {disk.FOLDER_VARIABLE: str(tmp_path / "cache")}
    compiled, loaded = (float(output_of(start_python(code, **cache))) for _ in range(2))
    assert compiled == loaded == pytest.approx(-2, abs=1e-3)
