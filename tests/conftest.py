import gc
import os
import shutil
import tempfile

import jax
import matplotlib
import pytest

# Most of the tests' time goes into compiling. Workers and child processes inherit these.
QUICK_COMPILING = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING + OLDER_EMITTERS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
os.environ.setdefault(  # compilers allocate a great many small objects
    "GLIBC_TUNABLES",
    "glibc.malloc.tcache_count=10000:glibc.malloc.trim_threshold=1000000000"
    ":glibc.malloc.top_pad=64000000",
)
gc.set_threshold(50_000, 20, 100)
matplotlib.use("Agg")


def pytest_configure(config):
    """Workers and child processes share what they compile, for this session alone."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def quality_of_code(request, monkeypatch):
    """Only tests that are marked `optimised` wait for LLVM's optimiser."""
    name, is_off = "jax_disable_most_optimizations", "optimised" not in request.keywords
    monkeypatch.setenv(name.upper(), str(is_off))
    if jax.config.read(name) != is_off:
        jax.config.update(name, is_off)
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
