"""Checks of plain arguments, shared by every layer that users call."""

import importlib
import math
import numbers
from collections.abc import Collection, Hashable
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend import core


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """`value` as an `int`, however it is spelled: `8`, `8.0`, `np.int64(8)`."""
    number = real_number(name, value)
    if not least <= number <= most or number % 1:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value}.")
    return int(number)


def real_number(name: str, value: Any) -> float:
    """`value` as a `float` that is not NaN."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be known when tracing: make it a static argument.")
    number = value.item() if isinstance(value, jax.Array | np.ndarray) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or math.isnan(number):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(number)


def one_of(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not among the options."""
    if not isinstance(value, Hashable) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    """`value` as a `bool`. A string such as `"no"` would read as true, so it is refused."""
    one_of(name, value, (True, False))
    return bool(value)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_outermost() -> bool:
    """Whether the caller is outside `jit`, `vmap`, `grad` and every other transformation."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == core.get_opaque_trace_state()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra of catcma-jax:"
            f" run pip install '.[{extra}]' in its checkout."
        ) from error
