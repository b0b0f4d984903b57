import os

import jax
import matplotlib
import pytest

# Most of the tests' time goes into compiling. Child processes inherit this.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
matplotlib.use("Agg")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def forget_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
