"""Checks of plain arguments, shared by every layer that users call."""

import importlib
import inspect
import itertools
import math
import numbers
import traceback
import warnings
from collections.abc import Collection, Hashable
from types import ModuleType

import jax
import numpy as np

from catcma_jax._numbers import unwrapped


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """The argument `name` as an `int` from `least` to `most`. It may be spelled as a float."""
    number = real_number(name, value)
    if not least <= number <= most or number % 1:
        raise ValueError(f"{name} must be a whole number from {least:,} to {most:,}, not {value}.")
    return int(number)


def real_number(name: str, value: object) -> float:
    """The argument `name` as a `float`. It must be one concrete number, and not NaN."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be known when tracing: make it a static argument.")
    number = unwrapped(value)
    if isinstance(number, jax.Array | np.ndarray) and not number.ndim:
        number = number.item()
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or math.isnan(number):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(number)


def one_of(name: str, value: object, options: Collection[object]) -> None:
    """Refuse a value that is not among the options."""
    if not isinstance(value, Hashable) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def within_limit(what: str, count: int, most: int, advice: str = "") -> None:
    """Refuse a count of `what` that is past a limit of size."""
    if count > most:
        raise ValueError(f"There are {count:,} {what}, and the limit is {most:,}. {advice}".strip())


def flag(name: str, value: object) -> bool:
    """`value` as a `bool`. A string such as `"no"` would read as true, so it is refused."""
    one_of(name, value, (True, False))
    return bool(value)


def is_traced(tree: object) -> bool:
    """Whether any leaf is being traced, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra of catcma-jax:"
            f" run pip install '.[{extra}]' in its checkout."
        ) from error


def warn(message: str) -> None:
    """Give a warning that names the caller's own line, however deep inside the package it is."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    inside = itertools.takewhile(lambda name: name.startswith(f"{__package__}."), modules)
    warnings.warn(message, stacklevel=1 + len(list(inside)))
