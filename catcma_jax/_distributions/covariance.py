"""The covariance matrix, held in its own eigenbasis.

C = B T Bᵀ, where B is orthogonal and T is nearly diagonal. Updates apply to T, and a rotation of
both then makes T diagonal again. The evolution paths are in the same basis and rotate with it.
Sampling uses only the diagonal of T.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from catcma_jax._kernels import eigen
from catcma_jax._kernels.lanes import where_needed
from catcma_jax._kernels.record import Record
from catcma_jax._kernels.reductions import (
    diagonal,
    identity,
    identity_like,
    matmul,
    transpose,
    weighted_total,
)

# Rounding moves B from orthogonal by less than one ulp in each decomposition.
_REORTHOGONALISE_EVERY = 32


class Eigenbasis(Record):
    """A full covariance matrix.

    Attributes:
        matrix: T, `(n, n)`.
        axes: Bᵀ, `(n, n)`, with an eigenvector in each row.
        whitens_path: Whether this form needs p_c to accumulate z, and not the step C^½ z.
        whitens_by_solving: Whether `times_inverse_sqrt` solves a linear system, in cubic time.
    """

    matrix: jax.Array
    axes: jax.Array

    whitens_path: ClassVar[bool] = False
    whitens_by_solving: ClassVar[bool] = False

    @classmethod
    def unit(cls, like: jax.Array) -> Self:
        """The identity, with the size, dtype and lanes of the `(n,)` vector `like`."""
        eye = identity_like(like)
        return cls(matrix=eye, axes=eye)

    def eigenvalues(self) -> jax.Array:
        """The `(n,)` variances along the eigenvectors: the diagonal of T."""
        return diagonal(self.matrix)

    def variances(self) -> jax.Array:
        """The `(n,)` variances of the coordinates: the diagonal of C."""
        return weighted_total(self.axes**2, self.eigenvalues())

    def to_coordinates(self, rows: jax.Array) -> jax.Array:
        """B y for `(count, n)` rows y: from the eigenbasis to the search coordinates."""
        return matmul(rows, self.axes)

    def to_axes(self, rows: jax.Array) -> jax.Array:
        """Bᵀ x for `(count, n)` rows x: from the search coordinates to the eigenbasis."""
        return matmul(rows, self.axes, transpose_b=True)

    def times_sqrt(self, z: jax.Array) -> jax.Array:
        """C^½ z for `(count, n)` rows, in the eigenbasis. It turns N(0, I) into N(0, C)."""
        return jnp.sqrt(self.eigenvalues()) * z

    def times_inverse_sqrt(self, rows: jax.Array) -> jax.Array:
        """C^(-½) y for `(count, n)` rows, in the eigenbasis: the inverse of `times_sqrt`."""
        return rows / jnp.sqrt(self.eigenvalues())

    def updated(
        self, kept: jax.Array, path: jax.Array, c_1: jax.Array, z: jax.Array, weights: jax.Array
    ) -> Self:
        """The rank-one and rank-μ update: kept C + c_1 p pᵀ + Σ_i w_i y_i y_iᵀ, with y = C^½ z.

        Args:
            kept: `()`, the factor on the old C.
            path: p, `(n,)`, in the eigenbasis.
            c_1: `()`, the rank-one learning rate.
            z: The samples, `(λ, n)`, in the eigenbasis.
            weights: w, `(λ,)`, already multiplied by c_μ.
        """
        rows = jnp.concatenate([path[None], self.times_sqrt(z)])
        weights = jnp.concatenate([c_1[None], weights])
        added = matmul(rows * weights[:, None], rows, transpose_a=True)
        return self.replace(matrix=kept * self.matrix + added)

    def with_eigenvalue_floor(self, least: jax.Array) -> Self:
        """The matrix with every eigenvalue raised to at least the `()` value `least`."""
        on_diagonal = identity(len(self.matrix), bool)
        matrix = jnp.where(on_diagonal, jnp.maximum(self.matrix, least), self.matrix)
        return self.replace(matrix=matrix)

    def decomposed(
        self, paths: jax.Array, clock: jax.Array, gap: int, exact: bool
    ) -> tuple[Self, jax.Array]:
        """Rotate the basis to T's eigenvectors, in the generations in which that is due.

        Args:
            paths: The evolution paths, `(2, n)`, in the old basis.
            clock: `()`, the number of the generation.
            gap: A decomposition is due where `clock` is a multiple of this.
            exact: Iterate to convergence, and not for just one Jacobi sweep.

        Returns:
            The same C and the same paths, both expressed in the new basis.
        """
        n = len(self.matrix)
        symmetric = (self.matrix + transpose(self.matrix)) / 2
        vectors = jnp.concatenate([self.axes, transpose(paths)], axis=1)
        due = None if gap == 1 else lax.rem(clock, np.int32(gap)) == 0
        matrix, vectors = eigen.diagonalise(symmetric, vectors, due, exact)
        drifted = lax.rem(clock, np.int32(gap * _REORTHOGONALISE_EVERY)) == 0
        axes = where_needed(drifted, eigen.reorthogonalise, vectors[:, :n], n > eigen.JACOBI_LIMIT)
        return self.replace(matrix=matrix, axes=axes), transpose(vectors[:, n:])


class Diagonal(Record):
    """A diagonal covariance matrix, with the methods of `Eigenbasis`. Its axes are the coordinates.

    Attributes:
        matrix: The diagonal, `(n,)`.
    """

    matrix: jax.Array

    whitens_path: ClassVar[bool] = False
    whitens_by_solving: ClassVar[bool] = False

    @classmethod
    def unit(cls, like: jax.Array) -> Self:
        return cls(matrix=jnp.ones_like(like))

    def eigenvalues(self) -> jax.Array:
        return self.matrix

    def variances(self) -> jax.Array:
        return self.matrix

    def to_coordinates(self, rows: jax.Array) -> jax.Array:
        return rows

    def to_axes(self, rows: jax.Array) -> jax.Array:
        return rows

    def times_sqrt(self, z: jax.Array) -> jax.Array:
        return jnp.sqrt(self.matrix) * z

    def times_inverse_sqrt(self, rows: jax.Array) -> jax.Array:
        return rows / jnp.sqrt(self.matrix)

    def updated(
        self, kept: jax.Array, path: jax.Array, c_1: jax.Array, z: jax.Array, weights: jax.Array
    ) -> Self:
        squares = self.matrix * weighted_total(z * z, weights)
        return self.replace(matrix=kept * self.matrix + c_1 * path**2 + squares)

    def with_eigenvalue_floor(self, least: jax.Array) -> Self:
        return self.replace(matrix=jnp.maximum(self.matrix, least))
