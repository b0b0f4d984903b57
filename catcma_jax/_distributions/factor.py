"""A full covariance matrix that is held as a factor, and learns without any decomposition.

C = D Rᵀ R D, where D is diagonal and each column of R has length 1. So D² holds the variances, and
Rᵀ R the correlations. A step is y = z R D. The update multiplies R by a matrix near the identity,
as in MA-ES (Beyer and Sendhoff, 2017).
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._distributions.covariance import Diagonal
from catcma_jax._kernels.lanes import run_by_run
from catcma_jax._kernels.reductions import (
    diagonal,
    identity,
    identity_like,
    matmul,
    squared_norm,
    total,
)

# Newton's iteration for an inverse converges on eigenvalues below 2, and quickly below this.
_GREATEST_EIGENVALUE = 1.6


class Factor(Diagonal):
    """A factored covariance matrix, with the methods of `Eigenbasis`.

    Its basis is the coordinates, as for `Diagonal`, and `eigenvalues` gives only D².

    Attributes:
        matrix: D², `(n,)`.
        factor: R, `(n, n)`.
    """

    factor: jax.Array

    whitens_path: ClassVar[bool] = True
    whitens_by_solving: ClassVar[bool] = True

    @classmethod
    def unit(cls, like: jax.Array) -> Self:
        return cls(jnp.ones_like(like), identity_like(like))

    def times_sqrt(self, z: jax.Array) -> jax.Array:
        return matmul(z, self.factor) * jnp.sqrt(self.matrix)

    def times_inverse_sqrt(self, rows: jax.Array) -> jax.Array:
        scaled = rows * lax.rsqrt(self.matrix)
        return run_by_run(lambda factor, y: jnp.linalg.solve(factor.T, y.T).T, self.factor, scaled)

    def updated(
        self, kept: jax.Array, path: jax.Array, c_1: jax.Array, z: jax.Array, weights: jax.Array
    ) -> Self:
        """As `Eigenbasis.updated`, to first order, and with a whitened `path`.

        The exact update multiplies R by √M, where M = kept I + c_1 p pᵀ + Σ_i w_i z_i z_iᵀ. This
        takes one step of Heron's method instead: (s I + M / s) / 2, where s² is about M's
        mean eigenvalue. Unlike a longer series, that is positive definite whenever M is.
        """
        mean = kept + c_1 + total(weights * squared_norm(z, axis=1)) / len(path)
        mean += jnp.finfo(mean.dtype).eps
        rows = jnp.concatenate([path[None], z])

        def weighted(x: jax.Array) -> jax.Array:
            return jnp.concatenate([c_1 * x[:1], weights[:, None] * x[1:]])

        if len(path) < len(rows):  # the same product, in the cheaper order
            change = matmul(matmul(rows, weighted(rows), transpose_a=True), self.factor)
        else:
            change = matmul(rows, weighted(matmul(rows, self.factor)), transpose_a=True)
        return self._with_factor(((mean + kept) * self.factor + change) * (lax.rsqrt(mean) / 2))

    def _with_factor(self, factor: jax.Array) -> Self:
        """With an `(n, n)` factor in the place of R. Its columns' lengths move into D."""
        squares = squared_norm(factor)
        # Not `rsqrt`, which on its own is scalar code on the CPU.
        return self.replace(matrix=self.matrix * squares, factor=factor * jnp.sqrt(1 / squares))


class FactorWithInverse(Factor):
    """A `Factor` that also keeps R⁻¹, for searches that whiten points in every generation.

    Attributes:
        inverse: R⁻¹, `(n, n)`. It is approximate, and each update corrects the errors of the last.
    """

    inverse: jax.Array

    whitens_by_solving: ClassVar[bool] = False

    @classmethod
    def unit(cls, like: jax.Array) -> Self:
        return cls(jnp.ones_like(like), identity_like(like), identity_like(like))

    def times_inverse_sqrt(self, rows: jax.Array) -> jax.Array:
        return matmul(rows * lax.rsqrt(self.matrix), self.inverse)

    def _with_factor(self, factor: jax.Array) -> Self:
        """The inverse follows by two steps of Newton's iteration, from the old one."""
        eye = identity(len(factor), factor.dtype)
        product = matmul(factor, self.inverse)
        greatest = 1 + jnp.sqrt(total(squared_norm(product - eye)))  # a bound on its eigenvalues
        scale = jnp.minimum(1, _GREATEST_EIGENVALUE / greatest)
        error = eye - scale * product
        inverse = matmul(self.inverse, matmul(eye + error, eye + matmul(error, error)))
        new = super()._with_factor(factor)
        inverse *= scale * jnp.sqrt(squared_norm(factor))[:, None]
        # The iteration diverges, towards a negative trace, once R is singular to working precision.
        # Dropping the correlations keeps the matrix usable.
        has_converged = total(diagonal(product)) > 0
        return new.replace(
            factor=jnp.where(has_converged, new.factor, eye),
            inverse=jnp.where(has_converged, inverse, eye),
        )
