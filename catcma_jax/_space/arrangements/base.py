"""What a variable has to say of itself to be searched by moves."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.record import Array
from catcma_jax._space.variable import Variable, integer_type, numbers

MOST_LENGTH = 10_000
UNIFORMS_OF_A_MOVE = 4


class PresentFeatures(NamedTuple):
    """One way to describe a value: by which of many possible features it has.

    The search learns what each feature adds to the fitness, and prefers the moves that promise
    most. Values that share many features also count as alike for the surrogate.

    Attributes:
        present: `(count,)` distinct numbers below `possible`. Every value has as many.
        possible: How many features there are.
    """

    present: jax.Array
    possible: int


class Arrangement(Variable):
    """A `(length,)` array of whole numbers from 0, of which only some combinations are values.

    Its codes are those numbers. A subclass sets `shape`, and its JAX methods work on one value.
    """

    _kind = "arrangements"

    @property
    @abc.abstractmethod
    def _first(self) -> np.ndarray:
        """Any one value. An inactive variable has it."""

    @property
    @abc.abstractmethod
    def _value_count(self) -> int:
        """How many values there are."""

    @property
    @abc.abstractmethod
    def _move_count(self) -> int:
        """About how many useful moves lead from a value. It sets the pace of the annealing."""

    @abc.abstractmethod
    def _random(self, key: jax.Array) -> jax.Array:
        """A random value, from a JAX key."""

    @abc.abstractmethod
    def _moved(self, codes: jax.Array, uniforms: jax.Array) -> jax.Array:
        """Another value, one random move away, from `(UNIFORMS_OF_A_MOVE,)` uniform draws."""

    @abc.abstractmethod
    def _features(self, codes: jax.Array) -> list[PresentFeatures]:
        """Some descriptions of a value. The search finds out which of them explains the fitness."""

    @abc.abstractmethod
    def _nearest(self, numbers: jax.Array) -> jax.Array:
        """A value that is like any `(length,)` whole numbers, and equals them if they are one."""

    def _canonical(self, numbers: np.ndarray) -> np.ndarray:
        """A caller's `(..., length)` numbers in the value's own spelling, if it has several."""
        return numbers

    @functools.cached_property
    def _free(self) -> np.ndarray:
        return self._flat(self._value_count > 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._arguments().values()))})"

    def _constants(self) -> np.ndarray:
        return self._first

    def _check_fits(self, dtype: np.dtype) -> None:
        """Its numbers fit in any."""

    def _value(self, codes: jax.Array, dtype: np.dtype) -> jax.Array:
        return codes.astype(integer_type(dtype))

    def _plain(self, codes: np.ndarray) -> np.ndarray:
        return codes.astype(np.int64)

    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        is_traced = _checks.is_traced(values)
        given = jnp.asarray(values) if is_traced else numbers("a value", values)
        if given.shape[-1:] != self.shape:
            raise ValueError(f"expected {self.shape[0]} numbers in a value, got {given.shape}.")
        if is_traced:
            return _each_nearest(self)(jnp.round(given).astype(jnp.int32))
        canonical = self._canonical(np.asarray(given, float))
        with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
            codes = np.asarray(_each_nearest(self)(canonical.clip(-1, 2**30).astype(np.int32)))
        if not np.array_equal(codes, canonical):
            raise ValueError(f"{given} is not one of its values.")
        return codes


@functools.lru_cache(maxsize=64)
def _each_nearest(variable: Arrangement) -> jax.stages.Wrapped:
    """A variable's `_nearest` along the last axis, compiled once for all that equal it."""
    return jax.jit(jnp.vectorize(variable._nearest, signature="(n)->(n)"))
