"""`Permutation`: an order of some items."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from catcma_jax import _checks
from catcma_jax._kernels.random import to_index
from catcma_jax._space.arrangements.base import MOST_LENGTH, Arrangement, PresentFeatures


class Permutation(Arrangement):
    """An order: an integer array `(n,)` that holds each of 0 to n − 1 once.

    Args:
        n: How many items there are, up to 10,000.
    """

    n: int

    def __init__(self, n: int) -> None:
        n = _checks.whole_number("n", n, 1, MOST_LENGTH)
        self._set(n=n, shape=(n,))

    def _arguments(self) -> dict[str, Any]:
        return {"_n": self.n}

    @property
    def _first(self) -> np.ndarray:
        return np.arange(self.n)

    @property
    def _value_count(self) -> int:
        return math.factorial(self.n)

    @property
    def _move_count(self) -> int:
        return self.n**2

    def _random(self, key: jax.Array) -> jax.Array:
        return jnp.argsort(jax.random.bits(key, self.shape, jnp.uint32))

    def _moved(self, codes: jax.Array, uniforms: jax.Array) -> jax.Array:
        """A stretch has its ends swapped, or is reversed, or is rotated by one place or by more."""
        for_kind, for_one_end, for_other_end, for_shift = uniforms
        one_end = to_index(for_one_end, self.n)
        other_end = (one_end + 1 + to_index(for_other_end, self.n - 1)) % self.n
        first = jnp.minimum(one_end, other_end)
        last = jnp.maximum(one_end, other_end)
        place = jnp.arange(self.n, dtype=jnp.int32)
        mirrored = first + last - place

        def rotated(shift: jax.Array) -> jax.Array:
            return place + shift - jnp.where(place + shift > last, last - first + 1, 0)

        sources = {
            "swap": jnp.where((place == first) | (place == last), mirrored, place),
            "reversal": mirrored,
            "insertion of an item": rotated(jnp.where(for_shift < 0.5, 1, last - first)),
            "insertion of a block": rotated(1 + to_index(for_shift, last - first)),
        }
        source = jax.lax.select_n(to_index(for_kind, len(sources)), *sources.values())
        return codes[jnp.where((first <= place) & (place <= last), source, place)]

    def _features(self, codes: jax.Array) -> list[PresentFeatures]:
        """Which item is where; which follows which; and which are side by side, as on a tour."""
        n = self.n
        following = jnp.roll(codes, -1)
        return [
            PresentFeatures(codes * n + jnp.arange(n, dtype=jnp.int32), n * n),
            PresentFeatures(codes * n + following, n * n),
            PresentFeatures(
                jnp.minimum(codes, following) * n + jnp.maximum(codes, following), n * n
            ),
        ]

    def _nearest(self, numbers: jax.Array) -> jax.Array:
        return jnp.argsort(jnp.argsort(numbers)).astype(jnp.int32)
