"""`Subset`: a choice of so many items among more."""

import math
from collections.abc import Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.random import to_index
from catcma_jax._kernels.record import Array
from catcma_jax._space.arrangements.base import MOST_LENGTH, Arrangement, PresentFeatures

MOST_ITEMS = 100_000


class Subset(Arrangement):
    """Some of n items: a sorted integer array `(size,)` of distinct numbers below n.

    A value that you give may be in any order, or a set.

    Args:
        n: How many items there are to choose from, up to 100,000.
        size: How many are chosen, up to 10,000.
    """

    n: int
    size: int

    def __init__(self, n: int, size: int) -> None:
        n = _checks.whole_number("n", n, 1, MOST_ITEMS)
        size = _checks.whole_number("size", size, 1, min(n, MOST_LENGTH))
        self._set(n=n, size=size, shape=(size,))

    def _arguments(self) -> dict[str, Any]:
        return {"_n": self.n, "_size": self.size}

    @property
    def _first(self) -> np.ndarray:
        return np.arange(self.size)

    @property
    def _value_count(self) -> int:
        return math.comb(self.n, self.size)

    @property
    def _move_count(self) -> int:
        return self.size * (self.n - self.size)

    def _random(self, key: jax.Array) -> jax.Array:
        return jnp.sort(jnp.argsort(jax.random.bits(key, (self.n,), jnp.uint32))[: self.size])

    def _moved(self, codes: jax.Array, uniforms: jax.Array) -> jax.Array:
        """One member is exchanged for an item that is not one."""
        place = jnp.arange(self.size, dtype=jnp.int32)
        leaving = to_index(uniforms[0], self.size)
        among_others = to_index(uniforms[1], self.n - self.size)
        others_below = codes - place
        joining = among_others + jnp.sum(others_below <= among_others, dtype=jnp.int32)
        # The members stay in order without a sort, which is slow.
        closed_up = jnp.where(place < leaving, codes, jnp.roll(codes, -1)).at[-1].set(self.n)
        before = jnp.roll(closed_up, 1).at[0].set(-1)
        return jnp.clip(joining, before, closed_up)

    def _features(self, codes: jax.Array) -> list[PresentFeatures]:
        return [PresentFeatures(codes, self.n)]

    def _nearest(self, numbers: jax.Array) -> jax.Array:
        place = jnp.arange(self.size, dtype=jnp.int32)
        others_below = jnp.clip(jnp.sort(numbers) - place, 0, self.n - self.size)
        return jax.lax.cummax(others_below) + place

    def _codes(self, values: Any, dtype: np.dtype, axes: int) -> Array:
        return super()._codes(sorted(values) if isinstance(values, Set) else values, dtype, axes)

    def _canonical(self, numbers: np.ndarray) -> np.ndarray:
        return np.sort(numbers, axis=-1)
