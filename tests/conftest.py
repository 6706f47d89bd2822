import gc
import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import Phase, settings

from gdsjax._cache import Cache
from gdsjax._host import programs
from gdsjax._host.machine import is_short_of_maps

os.environ["MPLBACKEND"] = "agg"
# Most of the time goes on compiling. This skips LLVM's optimiser, and keeps XLA's own passes.
if jax.__version_info__ >= (0, 12):
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
settings.load_profile("seeded")

programs._programs = Cache(100, is_short_of_maps)  # the tests share more programs than a user would
CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    """Workers and child processes share their compiled programs, for this run only."""
    if not hasattr(config, "workerinput"):
        os.environ[CACHE] = tempfile.mkdtemp(prefix="gdsjax-tests-")
        os.environ["GDSJAX_CACHE_DIR"] = os.path.join(os.environ[CACHE], "gdsjax")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(os.environ[CACHE], ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ[CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_for_programs():
    """JAX keeps the tests' own programs, which would in the end crowd out the shared ones."""
    if is_short_of_maps():
        jax.clear_caches()
        gc.collect()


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
