"""Most of the tests' time goes into compiling, so all that is here makes that quicker or rarer."""

import contextlib
import gc
import importlib.util
import os
import shutil
import signal
import tempfile

import jax
import pytest

HAS_ACCELERATOR = importlib.util.find_spec("jax_plugins") is not None
# These programs of the releases stay as they were written, so they are marked here.
SLOW_FILES = "test_release.py", "test_second_release.py"
# Each executable takes memory maps, of which Linux gives a process 65,530.
MOST_EXECUTABLES = 1_500

# Workers and child processes inherit these.
if not HAS_ACCELERATOR:
    flags = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
    older_generator = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ.setdefault("XLA_FLAGS", flags + older_generator)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they all share one GPU
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin
os.environ.setdefault(  # compilers allocate a great many small objects
    "GLIBC_TUNABLES",
    "glibc.malloc.tcache_count=10000:glibc.malloc.trim_threshold=1000000000"
    ":glibc.malloc.top_pad=64000000",
)
gc.set_threshold(50_000, 20, 100)
compiled = []


def pytest_configure(config):
    """Workers and child processes share what they compile, for this session alone."""
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    # A process that a test kills may leave half an entry. JAX then compiles again, and warns.
    os.environ["PYTHONWARNINGS"] = "ignore:Error reading persistent compilation cache"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))

    def count(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(count)


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` loads only files with that mark. Others need packages that a GPU's host may lack."""
    if config.option.markexpr == "gpu" and collection_path.suffix == ".py":
        return "mark.gpu" not in collection_path.read_text() or None
    return None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in SLOW_FILES:
            item.add_marker("slow")
    # JAX's caches must be cleared whenever the quality of code changes, so let that be once.
    items.sort(key=lambda item: item.get_closest_marker("optimised") is None)


@pytest.fixture(autouse=True)
def device_and_quality_of_code(request, monkeypatch):
    """Tests run on the default device, or on the CPU if they are marked `cpu`.

    On the CPU, only those that are marked `optimised` wait for LLVM's optimiser.
    """
    marks = {mark.name for mark in request.node.iter_markers()}
    is_off = "optimised" not in marks and ("cpu" in marks or jax.default_backend() == "cpu")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_off))
    has_changed = jax.config.read("jax_disable_most_optimizations") != is_off
    if has_changed or len(compiled) > MOST_EXECUTABLES:
        jax.config.update("jax_disable_most_optimizations", is_off)
        jax.clear_caches()
        compiled.clear()
    device = contextlib.nullcontext()
    if "cpu" in marks and jax.default_backend() != "cpu":
        monkeypatch.setenv("JAX_PLATFORMS", "cpu")
        device = jax.default_device("cpu")
    with device:
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """Let SIGINT raise `KeyboardInterrupt`, which it does not in a background job."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
