"""Hardware changes the speed, and not the search."""

import json
import re
import socket
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gdsjax
from gdsjax._front import call
from gdsjax._host import machine, planning, threads
from gdsjax._host.driver import SliceLength
from gdsjax._host.engines import base, outside
from gdsjax._host.programs import Program
from gdsjax._problem.problem import make_problem
from gdsjax._problem.variables.space import make_space
from tests.support import BOX, assert_same, himmelblau, output_of, rastrigin, start_python

# 96 restarts make 3 islands, and 150 make 5. Neither 2 nor 4 devices divide those.


def solve(method="adaptive", restarts=96, fun=rastrigin, **arguments):
    return gdsjax.minimize(
        fun, BOX, method=method, restarts=restarts, **{"max_evals": 60_000} | arguments
    )


def outcome(result):
    return [result.nfev, result.minima.x.tolist(), result.history.fun.tolist()]


def last_line(process):
    return json.loads(output_of(process).splitlines()[-1])


def test_four_devices():
    code = """
import json, jax, numpy as np, gdsjax
from tests.host.test_hardware import assert_same, outcome, solve
from tests.support import BOX, bowl

gds = lambda: solve("gds", 150, devices=jax.devices())
assert len(jax.devices()) == 4
mesh, split = jax.make_mesh((4,), ("problems",)), jax.P("problems")
with jax.set_mesh(mesh):
    assert_same(found_on_devices := gds(), jax.jit(gds)())
    centres = jax.device_put(np.linspace(-1, 1, 24).reshape(8, 3), split)
    fit = lambda centre: gdsjax.minimize(bowl, BOX, (centre,), method="gds", max_evals=900).x
    found = jax.jit(jax.shard_map(jax.vmap(fit), in_specs=split, out_specs=split))(centres)
    np.testing.assert_allclose(found, centres, atol=1e-3)
with jax.default_device(jax.devices()[2]):
    assert solve("gds", 1, max_evals=30).x.devices() == {jax.devices()[2]}
print(json.dumps(outcome(found_on_devices)))
"""
    assert outcome(solve("gds", 150)) == last_line(
        start_python(code, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    )


def test_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    join = """
import sys, jax
jax.distributed.initialize(
    sys.argv[1], num_processes=2, process_id=int(sys.argv[2]),
    coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate",
)
assert len(jax.devices()) == 2

import json, time, pytest, gdsjax
from tests.host.test_hardware import outcome, solve
gds = lambda **more: solve("gds", 150, devices=jax.devices(), **more)
for budget in (2000, 9000):  # a new file, and then a resumed one
    time.sleep(0.3 * jax.process_index())  # process 0 has long begun when this one looks
    saved = gds(checkpoint=sys.argv[3], max_evals=budget)
with pytest.raises(gdsjax.CheckpointError, match="key"):
    gds(checkpoint=sys.argv[3], key=1)
with pytest.raises(OSError, match="cannot be written"):
    gds(checkpoint=sys.argv[3] + "/absent/run.npz")
print(json.dumps(outcome(saved)))
"""
    children = [
        start_python(join, address, i, tmp_path / "run.npz", JAX_PLATFORMS="cpu") for i in range(2)
    ]
    try:
        assert [outcome(solve("gds", 150, max_evals=9000))] * 2 == [
            last_line(child) for child in children
        ]
    finally:
        for child in children:
            child.kill()


@pytest.fixture
def on_one_core_and_three(monkeypatch):
    """Checks that the results are equal, and gives the number of threads that made each."""

    def compare(**arguments):
        results, counts, make = [], [], call.make_engine

        def counted(*given, **named):
            engine = make(*given, **named)
            helpers = engine.helpers.count if isinstance(engine, outside.Outside) else 1
            counts.append(engine.threads.count * helpers)
            return engine

        monkeypatch.setattr(call, "make_engine", counted)
        for count in (1, 3):
            for module in (base, outside, planning):
                monkeypatch.setattr(module, "usable_cores", lambda count=count: count)
            results.append(solve(**arguments))
        assert_same(*results)
        return counts

    return compare


@pytest.mark.parametrize(
    "end", [{"max_evals": 200_000}, {"target": 1e-4}, {"max_evals": None}, {"max_time": 600}]
)
def test_the_number_of_cores(on_one_core_and_three, end):
    assert on_one_core_and_three(**end) == [1, 3]


def test_the_number_of_cores_in_a_plain_call(on_one_core_and_three):
    """With this key the census does not settle it, so three islands go on."""
    assert set(on_one_core_and_three(method="auto", max_evals=None, key=2)) == {1, 3}


def test_the_number_of_cores_with_the_function_compiled_in(on_one_core_and_three, usual_engine):
    assert on_one_core_and_three(method="gds", restarts=150, max_evals=200_000) == [1, 3]


def test_a_target_changes_how_often_islands_meet_but_not_the_search():
    aimed, free = solve(target=-1.0, max_evals=200_000), solve(max_evals=200_000)
    assert_same((aimed.history, aimed.minima), (free.history, free.minima))


def test_slices_grow_although_a_large_state_is_slow_to_copy():
    pace = SliceLength(None, copied_bytes=2**28)
    for _ in range(10):
        pace.note(pace.iterations, 0.3 + 0.01 * pace.iterations, complete=True)
    assert 0.01 * pace.iterations > 10 * 0.3


def test_a_costly_poll_is_shared_among_the_cores(on_one_core_and_three):
    def costly(x):
        return jax.lax.fori_loop(0, 100_000, lambda _, v: jnp.maximum(v, -v), rastrigin(x))

    assert on_one_core_and_three(restarts=8, fun=costly, max_evals=400) == [1, 3]


def test_blocks_change_nothing():
    assert_same(solve("gds", 8, block_size=7), solve("gds", 8))


def test_a_heavy_objective_is_evaluated_in_blocks():
    def heavy(x, data):
        return jnp.sort(jnp.abs(data * x[0] - x[1]))[1000]

    lowered = jax.jit(
        lambda data: gdsjax.minimize(heavy, BOX, (data,), method="gds", restarts=64).x
    ).lower(jax.ShapeDtypeStruct((2**21,), jnp.float32))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 2**27  # not 96 * 2**23


def test_no_setting_is_changed():
    before = dict(jax.config.values)
    solve()
    assert dict(jax.config.values) == before


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The layout of an accelerator: all islands under one vmap."""

    monkeypatch.setattr(planning, "is_accelerator", lambda device: True)


def test_it_lowers_as_one_program(as_on_a_gpu, method):
    run = jax.jit(lambda: gdsjax.minimize(rastrigin, BOX[:1] * 40, method=method, restarts=512).x)
    module = jax.export.export(run, platforms=["cuda", "tpu"])().mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    products = re.findall("stablehlo.dot_general.*", module)
    assert bool(products) == (method == "adaptive")
    assert all("HIGHEST" in product for product in products)


def test_the_layout_of_an_accelerator(as_on_a_gpu):
    assert solve(max_evals=1e6, target=1e-4).success
    # Slices of any length, and a budget that ends within a stride.
    whole = solve(max_evals=96 * 10 * 21)
    assert_same(solve(max_evals=96 * 10 * 21, max_time=600), whole)
    assert whole.nfev == 96 * 10 * 21


def test_a_census_fills_an_accelerator(as_on_a_gpu):
    result = gdsjax.minimize(himmelblau, BOX[:2])
    assert result.status == gdsjax.Status.CONVERGED
    assert result.hits[:4].sum() >= 4000
    assert result.smallest_basin < 3 / 4096


@pytest.mark.parametrize(
    ("n", "budget", "steps", "restarts"),
    [
        (5, None, 1, 4096),
        (100, None, 1, 256),
        (10, 10**7, 1, 256),
        (10, 10**4, 1, 1),
        (10, None, 10**6, 4),
    ],
)
def test_the_restarts_of_an_accelerator(as_on_a_gpu, n, budget, steps, restarts):
    def fun(x):
        return jax.lax.fori_loop(0, steps, lambda _, v: jnp.sin(v), x).sum()

    problem = make_problem(fun, (), (), *make_space(BOX[:1] * n))
    plan = planning.make_plan(gdsjax.Adaptive(), problem, planning.Request(budget=budget))
    assert plan.islands * plan.lanes == restarts
    assert planning.default_cap(plan) // plan.batch >= 2000


def test_a_blackbox_says_that_it_cannot_use_devices():
    with pytest.warns(gdsjax.GdsjaxWarning, match="devices cannot be used.*workers"):
        solve("gds", 1, gdsjax.blackbox(np.sum), max_evals=30, devices=jax.devices())


def test_a_containers_memory_limit(monkeypatch, tmp_path):
    (tmp_path / "v2").write_text("max\n")
    (tmp_path / "v1").write_text("1000000\n")
    monkeypatch.setattr(machine, "_MEMORY_LIMITS", (tmp_path / "v2", tmp_path / "v1"))
    monkeypatch.setattr(planning, "memory_of", machine.memory_of.__wrapped__)
    with pytest.raises(ValueError, match="memory limit"):
        solve(restarts=4096)


@pytest.mark.gpu
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="no GPU")
def test_on_a_gpu(method):
    result = gdsjax.minimize(rastrigin, BOX[:1] * 10, method=method, max_evals=1e8, target=1e-3)
    assert result.success
    assert {device.platform for device in result.x.devices()} == {"gpu"}
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.oldest
def test_a_result_can_be_used_under_the_callers_mesh():
    code = """
    import jax, numpy as np, gdsjax
    from tests.support import BOX, CENTRE, bowl

    def solve(**more):
        devices = jax.devices()[1:3]
        return gdsjax.minimize(
            bowl, BOX, (centre,), method="gds", max_evals=9000, devices=devices, **more
        )

    def interrupt(result):
        seen.append(result)
        raise KeyboardInterrupt

    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        with jax.set_mesh(jax.make_mesh((4,), ("data",), axis_types=(kind,))):
            centre, seen = jax.device_put(CENTRE, jax.P()), []
            np.testing.assert_allclose(solve().x + 1 - centre, 1, atol=0.05)
            try:
                solve(callback=interrupt)
            except gdsjax.Interrupted as stop:
                np.testing.assert_array_equal(stop.result.x + centre, seen[0].x + centre)
                print("used")
    """
    child = start_python(code, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert output_of(child).split() == ["used"] * 2


OWN_SETTING = jax.make_user_context(0)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.enable_x64(True),
        lambda: jax.numpy_rank_promotion("warn"),
        lambda: jax.debug_nans(True),
        lambda: jax.default_device(jax.devices()[0]),
        lambda: jax.set_mesh(jax.make_mesh((1,), ("data",), devices=jax.devices()[:1])),
        lambda: OWN_SETTING(1),
    ],
)
@pytest.mark.oldest
def test_every_thread_has_the_callers_settings(setting, compilations):
    with setting():
        pool, double = threads.Threads(3), Program(lambda a: 2 * a, "double")
        double(0.0)
        found = pool.map(lambda a: time.sleep(0.01) or double(a), [*map(float, range(9))])
        pool.close()
    assert [*map(float, found)] == [*range(0, 18, 2)]
    assert len(compilations) == 1
