"""Calling a user's objective, with advice for the usual first mistakes."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax._optimiser.inputs import saturated

_JIT_FALSE = "Or pass jit=False to minimize, which calls any Python function with plain values."
_ADVICE = {
    jax.errors.TracerArrayConversionError: (
        "The objective gave a traced value to NumPy, or to a library built on it. Use jax.numpy."
    ),
    jax.errors.TracerBoolConversionError: (
        "The objective uses a traced value in a Python if, while, min or max."
        " Use jnp.where, jnp.minimum or jax.lax.cond."
    ),
    jax.errors.TracerIntegerConversionError: (
        "The objective uses a traced value as a list index or in range()."
        " Index a jnp.array, or use jax.lax.fori_loop."
    ),
    jax.errors.ConcretizationTypeError: (
        "The objective needs a Python number from a traced value, as float() and math do."
        " Use jax.numpy."
    ),
}


class Objective:
    """A function of one point. It is equal to another that wraps the same function."""

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        if not callable(fn):
            raise TypeError(f"The first argument must be the function to minimise, not {fn!r}.")
        self._fn = fn
        self._key: Hashable
        try:
            self._key = (hash(fn), fn)
        except TypeError:
            self._key = id(fn)

    def traced(self, params: Any, dtype: np.dtype) -> jax.Array:
        """The value at a traced point."""
        try:
            value = self._fn(params)
        except tuple(_ADVICE) as error:
            advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
            raise TypeError(f"{advice} {_JIT_FALSE}") from error
        _check_scalar(value)
        return saturated(
            jnp, value if isinstance(value, jax.Array) else jnp.asarray(value, float), dtype
        )

    def plain(self, params: Any) -> float:
        """The value at a point of plain Python values."""
        value = self._fn(params)
        _check_scalar(value)
        return float(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Objective) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _check_scalar(value: Any) -> None:
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    if len(shape):
        raise ValueError(
            f"The objective must return a scalar for one point, but returned shape {tuple(shape)}."
            " Reduce it to one number, with sum or mean for instance."
        )
    is_complex = getattr(getattr(value, "dtype", None), "kind", None) == "c"
    if is_complex or isinstance(value, str) or not hasattr(value, "__float__"):
        raise TypeError(
            f"The objective must return a real number (NaN for a failure), not {value!r}."
        )
