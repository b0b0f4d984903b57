"""Sums and products over short axes.

XLA's CPU backend runs a reduction as scalar code, but vectorises the same sum over the lanes when
it is written out term by term. Accelerators get the plain reduction. Minima and maxima stay plain
everywhere: written out, they would be fused into their readers and recomputed for each element of a
matrix.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from catcma_jax._kernels.fusion import by_platform

_SHORT = 32  # the most terms of a sum that is written out
_MANY = 2048  # multiplications, from which the library's matrix product is faster
_FEW_LANES = 8  # with fewer lanes than this, writing a sum out gains nothing


def total(x: jax.Array, axis: int = 0) -> jax.Array:
    """Sum over an axis other than the lanes."""
    return _vector_total(x) if x.ndim == 2 else total_of(_itself, x, axes=(axis,))


def weighted_total(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """The `(n,)` sum of `(count, n)` rows with `(count,)` weights."""
    if len(rows) * rows.shape[1] > _MANY and rows.shape[-1] < _FEW_LANES:
        return library_matmul(weights[None], rows)[0]
    return total(rows * weights[:, None])


def norm(x: jax.Array, axis: int = 0) -> jax.Array:
    """Euclidean length over an axis."""
    return jnp.sqrt(total(x * x, axis))


def total_of(
    term: Callable[..., jax.Array], *arrays: jax.Array, axes: tuple[int, ...] | None = None
) -> jax.Array:
    """Σ_k term(a[k], b[k], ...), written out term by term where that is faster.

    Args:
        term: A function of one slice of each array.
        *arrays: a, b and so on, of equal length along the axes that k indexes.
        axes: That axis for each array. It defaults to the first.
    """
    along = axes or (0,) * len(arrays)
    count = arrays[0].shape[along[0]]

    def plain(*arrays: jax.Array) -> jax.Array:
        terms = jax.vmap(term, along)(*arrays)
        return jnp.sum(terms, axis=0, dtype=terms.dtype)

    def written_out(*arrays: jax.Array) -> jax.Array:
        slices = [_slices(x, axis) for x, axis in zip(arrays, along, strict=True)]
        return functools.reduce(lax.add, map(jax.jit(term, inline=True), *slices))

    if count > _SHORT or arrays[0].shape[-1] < _FEW_LANES:
        return plain(*arrays)
    return by_platform(written_out, plain, *arrays)


@jax.jit
def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """Matrix product at full precision: `(i, k)` and `(k, j)` give `(i, j)`."""
    if max(len(b), b.shape[1]) > (_SHORT if b.shape[-1] >= _FEW_LANES else _SHORT // 2):
        return library_matmul(a, b)
    return total_of(lambda column, row: column[:, None] * row, a, b, axes=(1, 0))


def library_matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """As `matmul`. It is faster for large matrices, and compiles faster for a batch."""
    if b.shape[-1] == 1 and a.size * b.shape[1] < _MANY:
        return (a[:, :, None] * b).sum(axis=1)
    return jnp.einsum("ikr,kjr->ijr", a, b, precision=lax.Precision.HIGHEST)


def transpose(matrix: jax.Array) -> jax.Array:
    """`(i, j)` gives `(j, i)`."""
    return jnp.swapaxes(matrix, 0, 1)


def diagonal(matrix: jax.Array, offset: int = 0) -> jax.Array:
    """The diagonal of an `(n, n)` matrix, or the one `offset` places above it."""
    n = len(matrix)
    flat = matrix.reshape(n * n, *matrix.shape[2:])
    return lax.slice_in_dim(flat, offset, (n - offset) * n, n + 1)


def identity(n: int, dtype: jax.typing.DTypeLike) -> jax.Array:
    """The `(n, n)` identity, to be broadcast over the lanes."""
    return jnp.eye(n, dtype=dtype)[..., None]


@functools.partial(jax.jit, inline=True)
def _vector_total(x: jax.Array) -> jax.Array:
    """The `()` sum of an `(n,)` vector. Written out, it fuses with its neighbours on any device."""
    if len(x) > _SHORT or x.shape[-1] < _FEW_LANES:
        return jnp.sum(x, axis=0)
    return functools.reduce(lax.add, _slices(x, 0))


def _slices(x: jax.Array, axis: int) -> list[jax.Array]:
    return [lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])]


def _itself(x: jax.Array) -> jax.Array:
    return x
