"""What the benchmarks share."""

import importlib.metadata
import importlib.util
import platform
from pathlib import Path

import jax

RESULTS = Path("results")


def is_installed(module):
    return importlib.util.find_spec(module) is not None


def environment():
    """The device and the versions, printed and returned."""
    packages = [name for name in ("jax", "cmaes", "evosax", "optuna") if is_installed(name)]
    facts = {
        "devices": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }
    print(", ".join(f"{name} {value}" for name, value in facts.items()), flush=True)
    return facts


def output(name):
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def row(*cells):
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
