"""Devices that are only described, for which XLA can compile all the same."""

import importlib.util
import os
import sys
from pathlib import Path

import jax
from jax.experimental import topologies

NAMES = {"cuda": "an A100", "tpu": "a TPU v5e"}

# An A100 with 80 GB, in the fields that XLA describes a GPU by.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
# Without these, libtpu asks a cloud's metadata server what machine it is on.
_TPU_WITHOUT_A_CLOUD = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "TPU_LOG_DIR": "disabled",
}
# Autotuning and CUB's sort would each have to run something on the device.
_NO_DEVICE = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


def launcher(platform: str) -> tuple[list[str], dict[str, str]]:
    """The command that starts a Python which can compile for a platform, and its environment."""
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": _NO_DEVICE}
    if platform == "cuda":
        if not (spec := importlib.util.find_spec("nvidia")):
            raise SystemExit("The CUDA compiler is not installed. Use `make kernels`.")
        ptxas = Path(next(iter(spec.submodule_search_locations)), "cu13", "bin")
        return [sys.executable], variables | {"PATH": f"{ptxas}{os.pathsep}{os.environ['PATH']}"}
    # libtpu lies outside site-packages, so that only this process, with no network, can load it.
    variables |= _TPU_WITHOUT_A_CLOUD | {"PYTHONPATH": str(Path(sys.prefix, "libtpu"))}
    return ["unshare", "--map-root-user", "--net", sys.executable], variables


def device(platform: str) -> jax.Device:
    """A device to compile for, in a process that `launcher` started."""
    if platform == "tpu":
        has_routes = len(Path("/proc/net/route").read_text().splitlines()) > 1
        if has_routes or not _TPU_WITHOUT_A_CLOUD.items() <= os.environ.items():
            raise SystemExit("libtpu is loaded only with no network and no cloud look-ups.")
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    # The public way first asks for a live GPU.
    from jax._src import xla_bridge

    facts = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "A100"'
        " dnn_version_info { major: 9 minor: 8 }"
    )
    xla_bridge._discover_and_register_pjrt_plugins()
    topology = xla_bridge._topology_factories["cuda"](
        "", target_config=description, topology="1x1x1"
    )
    return topology._make_compile_only_devices()[0]
