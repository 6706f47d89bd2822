import gc
import os
import shutil
import signal
import tempfile

import jax
import pytest
from hypothesis import Phase, settings

from gdsjax._cache import Cache
from gdsjax._host import engines, planning, programs, steps
from gdsjax._host.machine import is_short_of_maps

pytest_plugins = ["tests.searches"]

os.environ["MPLBACKEND"] = "agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, whose idle threads would spin
# Most of the time goes on compiling. This skips LLVM's optimiser, and keeps XLA's own passes.
if jax.__version_info__ >= (0, 12):
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")

# The tests share more programs than a user would.
programs._programs, steps._known = Cache(100, is_short_of_maps), Cache(100, is_short_of_maps)
CACHE = "JAX_COMPILATION_CACHE_DIR"
_ALLOCATOR = "glibc.malloc.tcache_count=4000:glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864"


def pytest_configure(config):
    """Workers and child processes share their compiled programs, for this run only."""
    # Under `nohup` or `&`, SIGINT is ignored. Child processes inherit that, but not a handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and few cycles
    if not hasattr(config, "workerinput"):
        # Compiling spends a fifth of its time in glibc's allocator, unless that keeps its memory.
        os.environ.setdefault("GLIBC_TUNABLES", _ALLOCATOR)
        os.environ[CACHE] = tempfile.mkdtemp(prefix="gdsjax-tests-")
        os.environ["GDSJAX_CACHE_DIR"] = os.path.join(os.environ[CACHE], "gdsjax")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(os.environ[CACHE], ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """JAX keeps the tests' own programs, which would in the end crowd out the shared ones."""
    if is_short_of_maps():
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
    gc.freeze()  # or each collection would take seconds to walk them


@pytest.fixture(autouse=True)
def function_outside(monkeypatch):
    """However long a run is, it takes the programs that serve every function."""
    monkeypatch.setattr(engines, "is_long", lambda *_: False)


@pytest.fixture
def usual_engine(function_outside, monkeypatch):
    """A long run has its function compiled in, as a user's does."""
    monkeypatch.setattr(engines, "is_long", planning.is_long)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(params=["adaptive", "gds"])
def method(request):
    return request.param


@pytest.fixture
def lenient():
    """JAX's usual promotion, for other libraries' code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    events = []  # JAX keeps the listener
