"""Eigendecomposition of a positive definite matrix that is nearly diagonal already.

Each routine takes a symmetric `(n, n)` matrix T and `(n, k)` vectors V, finds a rotation R, and
returns R T Rᵀ and R V. Small eigenvalues keep their relative accuracy, which `eigh` loses.
"""

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.lanes import run_by_run, where_needed
from catcma_jax._kernels.loops import repeat, repeat_while
from catcma_jax._kernels.record import select
from catcma_jax._kernels.reductions import diagonal, identity, library_matmul, transpose

Rotated = tuple[jax.Array, jax.Array]  # R T Rᵀ and R V

# Above about this many rows, a library factorisation is faster than Jacobi sweeps.
JACOBI_LIMIT = 128
# Up to this many rows, a sweep costs an accelerator less than a branch that could skip it.
_MOST_UNBRANCHED_ROWS = 16
_MOST_SWEEPS = 12  # in an exact decomposition
_MANY_LANES = 128  # from which the loop of a sweep is unrolled
# At these sizes a single run rotates T and V as one array: the two kernels that this saves cost
# more than the copy that it needs.
_JOINED_ROWS = range(17, 37)


def diagonalise(
    matrix: jax.Array, vectors: jax.Array, due: jax.Array | None, exact: bool
) -> Rotated:
    """Rotate T towards diagonal form, by the method that suits its size.

    Args:
        matrix: T, `(n, n)`.
        vectors: V, `(n, k)`.
        due: `()`, whether to rotate in this run, or `None` for always. Other runs are unchanged.
        exact: Sweep until T is diagonal to rounding error, and not just once. Above `JACOBI_LIMIT`
            rows the result is exact either way.

    Returns:
        R T Rᵀ and R V.
    """
    if due is None and not exact and len(matrix) <= JACOBI_LIMIT:
        return sweep(matrix, vectors)
    due = jnp.ones_like(matrix[0, 0], bool) if due is None else due
    if len(matrix) > JACOBI_LIMIT:
        return _by_factorising(matrix, vectors, due)
    if not exact:
        is_large = len(matrix) > _MOST_UNBRANCHED_ROWS
        return where_needed(due, lambda pair: sweep(*pair), (matrix, vectors), is_large)

    def sweep_unfinished(loop: tuple[jax.Array, Rotated]) -> tuple[jax.Array, Rotated]:
        unfinished, pair = loop
        pair = select(unfinished, sweep(*pair), pair)
        return unfinished & ~_is_diagonal(pair[0]), pair

    start = due, (matrix, vectors)
    return repeat_while(lambda loop: loop[0].any(), sweep_unfinished, start, _MOST_SWEEPS)[1]


def sweep(matrix: jax.Array, vectors: jax.Array) -> Rotated:
    """One Jacobi sweep, which rotates each pair of rows once. Returns R T Rᵀ and R V.

    The round-robin order (Brent and Luk, 1985) makes n / 2 disjoint rotations at a time. An odd n
    is padded with a row and a column of zeros.
    """
    n = len(matrix)
    if n == 1:
        return matrix, vectors
    matrix = jnp.pad(matrix, ((0, n % 2), (0, n % 2), (0, 0)))
    vectors = jnp.pad(vectors, ((0, n % 2), (0, 0), (0, 0)))
    size, lanes = matrix.shape[1:]

    def rotate_pairs(blocks: list[jax.Array]) -> list[jax.Array]:
        """Rotate each row i with row i + size / 2. `blocks` is [T, V], or the two joined."""
        half, matrix = size // 2, blocks[0][:, :size]
        values = diagonal(matrix)
        cos, sin = _rotation(values[:half] - values[half:], diagonal(matrix, half))
        first, *others = (_rotate(x, cos[:, None], sin[:, None], 0) for x in blocks)
        return [jnp.hstack([_rotate(first[:, :size], cos, sin, 1), first[:, size:]]), *others]

    is_joined = lanes == 1 and size in _JOINED_ROWS
    blocks = [jnp.hstack([matrix, vectors])] if is_joined else [matrix, vectors]
    unroll = 2 if lanes >= _MANY_LANES else 1  # which spares a copy of the vectors
    # After size - 1 rounds every pair has been rotated, and the rows are in their original order.
    both = jnp.hstack(repeat(size - 1, rotate_pairs, blocks, unroll))
    return both[:n, :n], both[:n, size:]


def reorthogonalise(rows: jax.Array) -> jax.Array:
    """Make a nearly orthogonal `(n, n)` matrix orthogonal, by one Newton-Schulz step."""
    error = library_matmul(rows, transpose(rows)) - identity(len(rows), rows.dtype)
    return rows - library_matmul(error, rows) / 2


def _rotation(gap: jax.Array, coupling: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Cosine and sine of the smaller rotation that diagonalises a symmetric 2 x 2 block.

    `gap` is the block's first diagonal entry minus its second, and `coupling` the off-diagonal one.
    """
    cotangent = gap / (2 * coupling)
    size = 1 / (jnp.abs(cotangent) + jnp.sqrt(1 + cotangent * cotangent))
    tangent = jnp.where(coupling == 0, 0, jnp.where(cotangent < 0, -size, size))
    cos = 1 / jnp.sqrt(1 + tangent * tangent)
    return cos, tangent * cos


def _rotate(x: jax.Array, cos: jax.Array, sin: jax.Array, axis: int) -> jax.Array:
    """Rotate slice i of `x` along `axis` with slice i + half, then reorder for the next round."""
    half = x.shape[axis] // 2

    def part(rows: jax.Array, start: int, stop: int) -> jax.Array:
        return lax.slice_in_dim(rows, start, stop, axis=axis)

    a, b = part(x, 0, half), part(x, half, 2 * half)
    a, b = cos * a + sin * b, cos * b - sin * a
    if half == 1:
        return lax.concatenate([a, b], axis)
    # Row 0 stays, and the others move one place round a cycle. A piece is (a or b, start, stop).
    new_order = [(a, 0, 1), (b, 0, 1), (a, 1, half - 1), (b, 1, half), (a, half - 1, half)]
    return lax.concatenate([part(*piece) for piece in new_order], axis)


def _is_diagonal(matrix: jax.Array) -> jax.Array:
    """`()`: whether every off-diagonal T_ij is within rounding error of √(T_ii T_jj)."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    # Only one triangle determines the rotations; the other keeps their rounding errors.
    coupling = jnp.minimum(jnp.abs(matrix), jnp.abs(transpose(matrix)))
    allowed = 16 * jnp.finfo(matrix.dtype).eps * scale * scale[:, None]
    return ((coupling <= allowed) | identity(len(matrix), bool)).all(axis=(0, 1))


def _by_factorising(matrix: jax.Array, vectors: jax.Array, due: jax.Array) -> Rotated:
    """Diagonalise a large matrix where `due`, by the SVD of its Cholesky factor.

    The factor's condition number is only the root of the matrix's, so small eigenvalues stay more
    accurate than with `eigh`.
    """

    def factorise(matrix: jax.Array, vectors: jax.Array) -> Rotated:
        axes, radii, _ = jnp.linalg.svd(jnp.linalg.cholesky(matrix))
        rotated = jnp.matmul(axes.T, vectors, precision=lax.Precision.HIGHEST)
        # A failed factorisation is NaN. Dropping the couplings keeps the matrix usable.
        worked = jnp.isfinite(radii).all()
        values = jnp.where(worked, radii * radii, jnp.diagonal(matrix))
        return jnp.diag(values), jnp.where(worked, rotated, vectors)

    return where_needed(due, lambda pair: run_by_run(factorise, *pair), (matrix, vectors), True)
