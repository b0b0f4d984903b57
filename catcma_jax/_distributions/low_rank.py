"""A covariance matrix that is a diagonal and a few directions, in linear time and memory.

C = D (I + Σ gain v vᵀ) D, as in VkD-CMA (Akimoto and Hansen, 2016). Here the diagonal and the
gains learn from the ranked draws, and new directions come from the evolution path alone.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._distributions.covariance import Diagonal
from catcma_jax._kernels import eigen
from catcma_jax._kernels.loops import repeat
from catcma_jax._kernels.ranking import rank
from catcma_jax._kernels.reductions import (
    diagonal,
    identity,
    library_matmul,
    total,
    transpose,
    weighted_total,
)

RANK = 4  # the number of directions
_GAIN_RATE_FACTOR = 20  # the gains' learning rate, as a multiple of c_1
_MOST_GAIN_RATE = 0.1  # the upper limit of that rate
_GREATEST_GAIN = {"float32": 1e8, "float64": 1e14}
# Jacobi sweeps over the Gram matrix in `_principal_components`. In many dimensions the learning
# rates are so low that it is nearly diagonal already, and one is enough.
_SWEEPS, _MANY_DIMENSIONS = 3, 1_000


class LowRank(Diagonal):
    """A diagonal plus low-rank covariance matrix, with the methods of `Eigenbasis`.

    Its basis is the coordinates, as for `Diagonal`, and `eigenvalues` gives only D².

    Attributes:
        matrix: D², `(n,)`.
        directions: Orthogonal vectors v, `(RANK, n)`, each of length 1 unless its gain is 0.
        gains: `(RANK,)`, not negative. Before D applies, the variance along v is 1 + gain.
    """

    directions: jax.Array
    gains: jax.Array

    @classmethod
    def unit(cls, like: jax.Array) -> Self:
        directions = jnp.zeros_like(like, shape=(RANK, *like.shape))
        return cls(jnp.ones_like(like), directions, directions[:, 0])

    def variances(self) -> jax.Array:
        pairs = zip(self.gains, self.directions, strict=True)
        return self.matrix * (1 + sum(gain * v**2 for gain, v in pairs))

    def times_sqrt(self, z: jax.Array) -> jax.Array:
        return jnp.sqrt(self.matrix) * self._scaled(z, jnp.sqrt(1 + self.gains))

    def times_inverse_sqrt(self, rows: jax.Array) -> jax.Array:
        return self._scaled(rows * lax.rsqrt(self.matrix), lax.rsqrt(1 + self.gains))

    def updated(
        self, kept: jax.Array, path: jax.Array, c_1: jax.Array, z: jax.Array, weights: jax.Array
    ) -> Self:
        """As `Eigenbasis.updated`, but in three parts.

        D² gets the diagonal update. Each gain follows the weighted variance of z along its
        direction. The path then joins the directions, and the `RANK` principal ones are kept.
        """
        squares = weighted_total(z * z, weights)
        whitened = self.times_inverse_sqrt(path[None])[0]
        matrix = self.matrix * (kept + c_1 * whitened**2 + squares)
        # One gain has far less to learn than the diagonal, so it can learn faster.
        shares = weights / (total(jnp.abs(weights)) + jnp.finfo(weights.dtype).tiny)
        excess = total(shares[:, None] * (self._projections(z) ** 2 - 1))
        rate = jnp.minimum(_MOST_GAIN_RATE, _GAIN_RATE_FACTOR * c_1)
        gains = jnp.maximum((1 + self.gains) * jnp.exp(rate * jnp.clip(excess, -5, 5)) - 1, 0)
        # A random path has a squared length of about n. Only the excess over that counts, because
        # no later update would remove what a random path added.
        signal_share = jnp.maximum(0, 1 - len(whitened) / total(whitened * whitened))
        # The directions stay where they are in space, however the diagonal changes.
        old = jnp.sqrt(gains)[:, None] * self.directions * jnp.sqrt(self.matrix)
        rows = jnp.concatenate([old, jnp.sqrt(c_1 * signal_share) * path[None]]) * lax.rsqrt(matrix)
        return type(self)(matrix, *_principal_components(rows))

    def _projections(self, rows: jax.Array) -> jax.Array:
        """The `(count, RANK)` components of `(count, n)` rows along the directions."""
        return lax.platform_dependent(
            rows,
            self.directions,
            cpu=lambda rows, v: library_matmul(rows, transpose(v)),
            # A GPU would first copy the rows, to pad them for its matrix product.
            default=lambda rows, v: (rows[:, None] * v).sum(axis=2),
        )

    def _scaled(self, rows: jax.Array, factors: jax.Array) -> jax.Array:
        """`(count, n)` rows, scaled along the directions by `(RANK,)` factors."""
        amounts = self._projections(rows) * (factors - 1)
        return rows + sum(amounts[:, k, None] * self.directions[k] for k in range(RANK))


def _principal_components(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `(RANK, n)` leading eigenvectors and `(RANK,)` eigenvalues of Σ row rowᵀ.

    `rows` is `(RANK + 1, n)`. They come from its small Gram matrix, so the cost is linear in n.
    """
    gram = library_matmul(rows, transpose(rows))
    pair = gram, jnp.zeros_like(gram) + identity(len(gram), gram.dtype)
    sweeps = _SWEEPS if rows.shape[1] < _MANY_DIMENSIONS else 1
    gram, rotation = repeat(sweeps, lambda pair: eigen.sweep(*pair), pair)
    ranks = rank(-jnp.nan_to_num(diagonal(gram)))
    # Whitening multiplies any overlap by the root of a gain, so Gram-Schmidt removes what is left.
    overlaps = gram / (diagonal(gram) + jnp.finfo(gram.dtype).tiny)
    cleared = jnp.where(ranks < ranks[:, None], -overlaps, identity(len(gram), gram.dtype))
    order = jnp.arange(RANK, dtype=jnp.int32)[:, None, None] == ranks
    mix = library_matmul(library_matmul(order.astype(gram.dtype), cleared), rotation)
    leading: Any = sum(mix[:, k, None] * row for k, row in enumerate(rows))
    gains = total(leading * leading, axis=1)
    directions = leading * lax.rsqrt(gains + jnp.finfo(gains.dtype).tiny)[:, None]
    return directions, jnp.minimum(gains, _GREATEST_GAIN[gains.dtype.name])
