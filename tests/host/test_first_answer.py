"""The search is compiled once, and nothing about that changes a result."""

import functools
import json
import os
import textwrap
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._cache import Cache
from gdsjax._host import disk, steps
from gdsjax._jax import Executable
from tests.support import BOX, assert_same, bowl, output_of, start_python

# For children with XLA's default options, which run the code that users do.
AS_A_USER = {"XLA_FLAGS": "", "JAX_COMPILATION_CACHE_DIR": "", "JAX_ENABLE_X64": "1"}
MANY_OBJECTIVES = """
import hashlib, json, sys
import jax, jax.numpy as jnp, numpy as np
import gdsjax
from benchmarks.problems.functions import function_problem

times = np.linspace(0, 3, 25)
problems = [function_problem(name, 6)[1:4] for name in ("Ackley", "Rosenbrock")]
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
    return bits(gdsjax.minimize(*problem, method=method, restarts=4, max_evals=12_000))
"""


def as_a_user(code, cache):
    code = MANY_OBJECTIVES + textwrap.dedent(code)
    return json.loads(output_of(start_python(code, GDSJAX_CACHE_DIR=str(cache), **AS_A_USER)))


def test_the_same_bits_with_the_cache_empty_full_or_off_and_in_a_later_call(tmp_path):
    first = """
    import os
    from gdsjax._host import steps

    def long():  # which has the function compiled in
        return bits(gdsjax.minimize(*problems[0], method="gds", restarts=4, max_evals=600_000))

    empty, compiled_in = [*map(solved, problems)], long()
    assert [[solved(problems[0]), long()] for _ in range(8)][-1] == [empty[0], compiled_in]
    os.environ["GDSJAX_CACHE_DIR"] = ""
    steps._known._entries.clear()
    assert long() == compiled_in
    print(json.dumps(empty))
    """
    second = """
    full = [solved(problem) for problem in problems[::-1]][::-1]

    # Search visits the points of minimize, if it is told the same values.
    fun, bounds, args = problems[0]
    measure = jax.jit(jax.vmap(lambda x: fun(x, *args), 1))
    search, seen = gdsjax.Search(bounds, restarts=4), []
    state, asked = search.init(), []
    for _ in range(300):
        asked.append(search.ask(state))
        state = search.tell(state, measure(asked[-1].T))
    box = gdsjax.blackbox(lambda xs: seen.append(xs) or measure(xs.T), vectorized=True)
    options = {"method": "adaptive", "restarts": 4, "max_evals": 10**9}
    gdsjax.minimize(box, bounds, callback=lambda r: r.nit >= 300, **options)
    from tests.support import without_repeats
    asked = without_repeats(asked)
    np.testing.assert_array_equal(np.concatenate(seen)[: len(asked)], asked)
    print(json.dumps(full))
    """
    empty = as_a_user(first, tmp_path)
    assert len(set(empty)) == 6
    assert any(tmp_path.iterdir())
    assert as_a_user(second, tmp_path) == empty


@pytest.mark.parametrize("method", ["adaptive", "gds", "gradient"])
def test_a_new_function_compiles_one_program(method, compilations):
    options = {"method": method, "restarts": 2 if method == "gradient" else 1, "max_evals": 2000}
    gdsjax.minimize(bowl, BOX, **options)
    compilations.clear()
    named = dict(zip("abc", BOX, strict=True))

    def fun(p):
        return (p["a"] - 1) ** 2 + (p["b"] - 2) ** 2 + jnp.cosh(p["c"] - len(method) / 4)

    result = gdsjax.minimize(fun, named, x0=dict.fromkeys(named, 0.5), **options)
    assert len(compilations) == 1
    assert result.fun == pytest.approx(1, abs=1e-3)


def test_black_boxes_search_and_any_few_starts_share_the_programs(compilations, x64):
    options = {"method": "gds", "restarts": 1}
    gdsjax.minimize(bowl, BOX, starts=np.eye(3), max_evals=99, **options)
    compilations.clear()
    gdsjax.minimize(gdsjax.blackbox(np.sum), BOX, starts=np.eye(3)[:2], max_evals=99, **options)
    search = gdsjax.Search(BOX, starts=np.ones((1, 3)), **options)
    state = search.tell(search.init(), np.arange(search.batch_size))
    assert search.result(state).x.tolist() == [1, 1, 1]
    assert not compilations


def test_a_search_from_the_disk_compiles_only_its_function(monkeypatch, compilations):
    options = {"method": "gds", "max_evals": 50}
    expected = gdsjax.minimize(jnp.sum, BOX, **options)
    monkeypatch.setattr(steps, "_known", Cache(1))
    compilations.clear()
    result = gdsjax.minimize(jnp.sum, BOX, **options)
    gdsjax.minimize(lambda x: jnp.cosh(x - 0.375).sum(), BOX, **options)
    assert len(compilations) == 1
    assert_same(result, expected)
    for array in (result.fun, result.maxcv):
        assert jax.typeof(array) == jax.typeof(jnp.asarray(np.asarray(array)))


@pytest.fixture
def in_a_new_process(monkeypatch, tmp_path, compilations):
    """Runs two one-line programs with nothing in memory, and says whether either compiled."""
    monkeypatch.setenv(disk.FOLDER_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(steps.Steps, "_signature", lambda *_: (jnp.negative, (np.float32(0),)))
    task = gdsjax.Search(BOX, method="gds")._task

    def compiles():
        monkeypatch.setattr(steps, "_known", Cache(1))
        programs = steps.steps_for(task)[0]
        compilations.clear()
        for name in ("init", "summary"):
            assert programs._call(name, np.float32(2)) == [-2]
        return bool(compilations)

    compiles()
    return compiles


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


def test_several_writers_fill_one_folder(in_a_new_process):
    device, file = jax.devices()[0], min(disk.folder().iterdir())
    negative = functools.partial(jnp.negative)
    negative.__name__ = disk.program_name("negative")
    program = Executable.of(jax.jit(negative).lower(np.float32(0)).compile())

    def saved_and_loaded(_):
        disk.save("negative", device, program)
        return disk.load("negative", device, [])(jnp.float32(2))

    with ThreadPoolExecutor(8) as writers:
        assert [*writers.map(saved_and_loaded, range(64))] == [[-2]] * 64
    assert len([*file.parent.iterdir()]) == 3


def least_on_a_ball():
    limit = gdsjax.Constraint(gdsjax.blackbox(lambda x: np.sum(x**2)), None, 3)
    return gdsjax.minimize(gdsjax.blackbox(np.sum), BOX, constraints=limit, max_evals=500).fun


@pytest.mark.oldest
def test_a_new_process_runs_kept_programs_that_call_lapack():
    compiled = least_on_a_ball()
    code = "from tests.host.test_first_answer import least_on_a_ball; print(least_on_a_ball())"
    assert compiled == float(output_of(start_python(code))) == pytest.approx(-3, abs=1e-3)
